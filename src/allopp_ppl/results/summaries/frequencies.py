"""How often each topology, network and clade was drawn."""

from operator import itemgetter
from typing import Any

import numpy as np
from jaxtyping import Int

from allopp_ppl.data.dataset import PHASED
from allopp_ppl.results.posterior import Posterior
from allopp_ppl.results.summaries.subgenome_bases import inferred
from allopp_ppl.runs.convergence import FROZEN, RAREST_CLADE, clade_verdicts
from allopp_ppl.trees.clades import clade_codes, clade_shares
from allopp_ppl.trees.newick import quoted, topology

MOST_TOPOLOGIES = 1000
WITH_ERRORS = 50


def classify(posterior: Posterior, networks: bool) -> tuple[list[str], Int[np.ndarray, " draw"]]:
    """The distinct topologies, the most frequent first, and each draw's place among them."""
    labels = [quoted(name) for name in posterior.species_of_tips]
    legs = posterior.crossings * networks
    _, example, of_draw = np.unique(np.hstack([posterior.parent, legs]), axis=0, return_index=True, return_inverse=True)
    texts = [topology(posterior.parent[draw], labels, legs[draw].tolist()) for draw in example]
    distinct, of_example = np.unique(np.array(texts, object), return_inverse=True)
    kind = of_example[of_draw.ravel()]
    order = np.argsort(-np.bincount(kind), kind="stable")
    return distinct[order].tolist(), np.argsort(order)[kind]


def topologies(posterior: Posterior, networks: bool = False) -> list[dict[str, Any]]:
    """In a network, braces mark what lies below each hybridization. Rare ones get the error of independent draws."""
    texts, kind = classify(posterior, networks)
    return [
        {"network" if networks else "topology": text, **posterior.chance(kind == rank, rank < WITH_ERRORS)}
        for rank, text in enumerate(texts[:MOST_TOPOLOGIES])
    ]


def clade_name(posterior: Posterior, found: np.ndarray) -> str:
    draw, node = np.unravel_index(found.argmax(), found.shape)
    tips = np.flatnonzero(posterior.below[draw, posterior.taxa.tips + node])
    return ",".join(map(quoted, sorted(posterior.species_of_tips[tip] for tip in tips)))


def doubtful_clades(posterior: Posterior) -> list[dict[str, Any]]:
    """Those that have not met the stopping rule, the worst first."""
    codes = clade_codes(posterior.parent, posterior.taxa.species_of_tip)[:, posterior.taxa.tips : -1]
    rows = []
    for code, presence, verdict in clade_verdicts(posterior.evidence()):
        if not verdict.meets(posterior.settings["target_ess"]):
            row = {"clade": clade_name(posterior, codes == code), "by_chain": presence.mean(1).tolist()}
            rows.append({**row, "ess": verdict.ess, "frozen": verdict == FROZEN})
    return sorted(rows, key=itemgetter("ess"))


def clades(posterior: Posterior) -> list[dict[str, Any]]:
    """A clade is the species below an inner node, sorted, with repeats."""
    codes = clade_codes(posterior.parent, posterior.taxa.species_of_tip)[:, posterior.taxa.tips : -1]
    if not codes.size:
        return []
    distinct, share = clade_shares(codes)
    rows = []
    for index in np.argsort(-share, kind="stable")[: (share >= RAREST_CLADE).sum()]:
        found = codes == distinct[index]
        rows.append({"clade": clade_name(posterior, found), **posterior.chance(found.any(1), share[index] >= 0.02)})
    return rows


def numbers_of_hybridizations(posterior: Posterior) -> list[dict[str, Any]]:
    """The Bayes factor sets each number against all the others. It is None where either side is impossible or was never drawn."""
    drawn = posterior.groups["posterior"]["hybridizations"].values.ravel()
    rows = []
    for number, prior in enumerate(posterior.settings["hybridizations_prior"], 1):
        chance = posterior.chance(drawn == number)
        share = chance["probability"]
        factor = share / (1 - share) * (1 - prior) / prior if 0 < share < 1 and 0 < prior < 1 else None
        rows.append({"hybridizations": number, "prior": prior, **chance, "bayes_factor": factor})
    return rows


def shared_origins(posterior: Posterior) -> dict[str, dict[str, float]]:
    """For each pair of polyploids, the probability that their latest hybridization is the same."""
    origin = {name: posterior.origin(tips[0]) for name, tips in posterior.polyploids().items()}
    return {one: {other: float((origin[one] == origin[other]).mean()) for other in origin} for one in origin}


def origins_within(posterior: Posterior, split: dict[str, list[str]]) -> list[dict[str, Any]]:
    """For each polyploid whose individuals were taken apart, how many latest hybridizations they have among them."""
    tips = posterior.polyploids()
    rows = []
    for species, names in split.items():
        if own := [posterior.origin(tips[name][0]) for name in names if name in tips]:
            count = 1 + (np.diff(np.sort(own, 0), axis=0) > 0).sum(0)
            rows += [
                {"species": species, "origins": k, **posterior.chance(count == k)} for k in np.unique(count).tolist()
            ]
    return rows


def assignments(posterior: Posterior) -> list[dict[str, Any]]:
    """For each polyploid sequence, the probability of each subgenome. A mosaic has the share of its sites from each, and a
    consensus has no row."""
    tip_of = posterior.trees("tip_of")
    polyploids = posterior.polyploids()
    of_mosaics = {
        (each.locus.name, each.locus.samples[row]): shares
        for each in inferred(posterior)
        for row, shares in zip(each.locus.rows_of(each.who), each.sources, strict=False)
    }
    rows = []
    for locus, start in zip(posterior.data.loci, posterior.sequence_start, strict=False):
        for column, (sample, _, reading) in enumerate(locus.rows, start):
            if sample.species not in polyploids:
                continue
            counts = np.bincount(tip_of[:, column], minlength=posterior.taxa.tips)[polyploids[sample.species]]
            shares = counts / len(tip_of) if reading == PHASED else of_mosaics.get((locus.name, sample))
            if shares is not None:
                rows.append(
                    {"locus": locus.name, **sample._asdict(), **{chr(65 + k): float(p) for k, p in enumerate(shares)}}
                )
    return rows
