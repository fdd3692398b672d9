"""The likely cause of each misfit, and the polyploids whose parents it bears on.

Each cause has a sign of its own in the data. A misfit is put down to the first cause whose sign involves its species."""

from collections.abc import Iterator
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.stats import norm

from allopp_ppl.data.reads.switches import phase_switches
from allopp_ppl.results.posterior import Posterior
from allopp_ppl.results.subgenomes import meeting_nodes
from allopp_ppl.results.summaries.concordance import Concordance
from allopp_ppl.results.summaries.fit import misfits
from allopp_ppl.results.summaries.introgression import introgression
from allopp_ppl.results.summaries.locus_support import stated_relatives
from allopp_ppl.results.summaries.summary_trees import SummaryTree
from allopp_ppl.trees.clades import tips_below

MISFIT_COLUMNS = ["species", "statistic", "ratio", "z", "cause", "cause_in", "bears_on"]
RATE_Z = 3.0


class Cause(NamedTuple):
    name: str
    species: list[str]  # in which it acts
    reach: set[str]  # whose distances it can bend


def _meeting_heights(tree: SummaryTree) -> Float[np.ndarray, "tip tip"]:
    parent = tree.parent[None]
    below = tips_below(parent)
    return np.stack([tree.height[meeting_nodes(parent, below, tip)[0]] for tip in range(len(tree.labels))])


def _unequal_rates(posterior: Posterior, tree: SummaryTree) -> list[str]:
    """A relative-rate test against the replicates. A lineage that is faster than the model has it is too far from *every*
    species outside its clade, which gene flow does not bring about."""
    taxa = posterior.taxa
    check = posterior.groups["network_check"].sel(statistic="mean distance")
    excess = (check["observed"] - check["replicated"]).values
    excess = np.fmax(excess, excess.swapaxes(1, 2))
    meeting = _meeting_heights(tree)
    unequal: set[int] = set()
    for pair in combinations(range(len(posterior.species)), 2):
        tips = np.flatnonzero(np.isin(taxa.species_of_tip, pair))
        outside = np.flatnonzero(meeting[tips[0], : taxa.diploids] > meeting[np.ix_(tips, tips)].max())
        difference = excess[:, pair[0], outside] - excess[:, pair[1], outside]
        z = difference.mean(0) / np.maximum(difference.std(0), 1e-12)
        if (z := z[np.isfinite(z)]).size and max(z.min(), -z.max()) > RATE_Z:
            unequal.update(pair)
    return [posterior.species[k] for k in sorted(unequal)]


class Bearing:
    """What it would take to give a subgenome other parents, in the summary tree."""

    def __init__(self, posterior: Posterior, tree: SummaryTree, relatives: Bool[np.ndarray, "tip diploid"]) -> None:
        self.posterior = posterior
        self.tree = tree
        self.meeting = _meeting_heights(tree)
        self.below = tips_below(tree.parent[None])[0]
        self.parents = {
            name: {posterior.species[k] for k in np.flatnonzero(relatives[tips].any(0))}
            for name, tips in posterior.polyploids().items()
        }

    def _margins(self, tips: np.ndarray) -> Iterator[tuple[float, set[str]]]:
        """For each subgenome, the shortest branch beside the node where it meets a diploid, and the species around that."""
        tree = self.tree
        taxa = self.posterior.taxa
        for node in tips:
            while not self.below[node, : taxa.diploids].any() and tree.parent[node] != node:
                node = tree.parent[node]
            above = tree.parent[node]
            beside = [child for child in tree.children(node) if self.below[child, : taxa.diploids].sum() > 1]
            gaps = [abs(tree.height[other] - tree.height[node]) for other in (above, *beside) if other != node]
            yield (
                min(gaps, default=np.inf),
                {self.posterior.species_of_tips[k] for k in np.flatnonzero(self.below[above])},
            )

    def of(self, row: dict[str, Any]) -> list[str]:
        """A misfit bears on a polyploid if it lies among polyploids alone, if its cause is in the polyploid or is a flow
        between a parent and a stranger, or if it is large enough to move a node beside one of the polyploid's legs."""
        polyploids = self.posterior.polyploids()
        species = set(row["species"])
        one, other = (np.equal(self.posterior.species_of_tips, row["species"][k]) for k in (0, -1))
        shift = abs(row["ratio"] - 1) * self.meeting[np.ix_(one, other)].min()
        acts_in = set(row["cause_in"]) if row["cause"] != "rates" else set()

        def bears(name: str) -> bool:
            if name in acts_in or len(acts_in & self.parents[name]) == 1 or (name in species <= polyploids.keys()):
                return True
            if not row["statistic"].startswith(("mean", "least")):
                return name in species and row["ratio"] > 1  # its loci do not all tell one story
            return any(shift > gap / 2 and species <= around for gap, around in self._margins(polyploids[name]))

        return list(filter(bears, polyploids))


def explained_misfits(concordance: Concordance, tree: SummaryTree) -> list[dict[str, Any]]:
    """The misfits of the distances, and the signs of a cause that are misfits by themselves, the worst first."""
    posterior = concordance.posterior
    relatives = stated_relatives(concordance, tree)
    bearing = Bearing(posterior, tree, relatives)
    rows = misfits(posterior)

    switches = phase_switches(posterior.data)
    phasing = [
        Cause("phasing", row["species"], {*row["species"], *bearing.parents[row["species"][0]]}) for row in switches
    ]
    unequal = _unequal_rates(posterior, tree) if rows else []
    rates = [Cause("rates", unequal, set(unequal))]
    flows = []
    for sign in introgression(Concordance(posterior, True) if posterior.flows else concordance, relatives):
        pair = sorted(posterior.species[k] for k in sign.pair)
        offspring = {name for name, parents in bearing.parents.items() if parents.intersection(pair)}
        flows.append(Cause("gene flow", pair, {*pair, *offspring}))
        if sign.is_misfit:
            ratio = float(sign.loci.sum() / max(sign.expected, 1.0))
            rows.append(
                {
                    "species": pair,
                    "statistic": sign.statistic,
                    "ratio": ratio,
                    "z": float(norm.isf(max(sign.chance, 1e-300))),
                }
            )

    # Unequal rates that the model lacks misplace the roots of gene trees, which looks like gene flow.
    causes = [*flows, *rates] if posterior.taxa.lineage_rates else [*rates, *flows]
    rows += switches
    for row in rows:
        exact = [cause for cause in (*phasing, *causes) if cause.species == row["species"]]
        near = [cause for cause in (*phasing, *causes) if cause.reach.intersection(row["species"])]
        first = near[0] if near and near[0].name == "rates" else next(iter(exact + near), Cause("unknown", [], set()))
        row |= {"cause": first.name, "cause_in": first.species}
        row["bears_on"] = bearing.of(row)
    return sorted(rows, key=lambda row: -abs(row["z"]))
