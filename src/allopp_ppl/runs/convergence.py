"""The rule that says when a run has converged: it watches the main statistics, and every figure that the answer states."""

from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from allopp_ppl.claims import flows
from allopp_ppl.claims.flows import FLOW_ARRAYS
from allopp_ppl.claims.histories import ARRAYS, Histories, by_frequency
from allopp_ppl.claims.parentage import has_parents
from allopp_ppl.claims.precision import Series, Verdict, ess_and_r_hat, of_probability, of_quantity
from allopp_ppl.thresholds import superchain_size
from allopp_ppl.trees.clades import clade_codes, clade_shares, tips_below
from allopp_ppl.trees.constraints import breaks
from allopp_ppl.trees.taxa import Taxa

MAIN = (
    "likelihood",
    "root_height",
    "mul_tree_length",
    "eta",
    "lambda",
    "zeta",
    "hybridization_height",
    "hybridizations",
    "lineage_sd",
)
THETAS = ("site:theta_tip", "site:theta_rootward", "site:theta_hybrid")
FIELDS = (
    *ARRAYS,
    *THETAS,
    "log_likelihood",
    "log_prior",
    "log_coalescent",
    "site:eta",
    "site:lambda",
    "site:hybrid_height",
    "site:rate",
    "site:lineage_sd",
    "segment_rate",
    *FLOW_ARRAYS,
)
STATED = 3  # the answer gives so many topologies, and so many parentages of each polyploid
RAREST_CLADE = 0.005  # of those that are listed
# A clade whose stem is under a tenth of its usual length in so many draws cannot be certain, however long a chain keeps it.
NEAR_ZERO = 0.1
OFTEN = 0.03
FEWEST_CHANGES = 6
APART = 1.5  # an R-hat; two chains that never overlap have 1.8 or more
DRIFT = 1.15  # an R-hat, over a stage of warm-up that has at least
DRIFT_DRAWS = 160  # draws to judge
HARDLY_MOVED = 10  # an ESS
FROZEN = Verdict(0.0, 1.0, "a clade on a very short branch, which the chains do not leave")


class Evidence(NamedTuple):
    histories: Histories
    series: Mapping[str, Series]  # the log's columns
    any_topology: bool  # whether the prior is known to allow every neighbour of a topology
    units: Mapping[str, Series | float]  # those in which heights are stated, each as a factor on the reference locus's
    rates: Float[np.ndarray, "chain draw species"] | None = None  # of the species' own lineages
    shares: Any = None  # of the flows, by chain, draw and slot


def stated_units(mean_rate: Series, is_averaged: bool, has_dates: bool) -> dict[str, Series | float]:
    """Dates at the reference locus come with those at the average one."""
    units: dict[str, Series | float] = {} if is_averaged else {"": 1.0}
    return units | ({" at the average locus": mean_rate} if is_averaged or has_dates else {})


def scalars(draws: Mapping[str, np.ndarray]) -> dict[str, Series]:
    """The log's columns that belong to no locus, from draws with the axes chain and draw."""
    height = draws["height"]
    likelihood = draws["log_likelihood"].sum(-1)
    prior = draws["log_prior"] + draws["log_coalescent"]
    series = {
        "posterior": prior + likelihood,
        "likelihood": likelihood,
        "prior": prior,
        "coalescent": draws["log_coalescent"],
        "root_height": height[..., -1],
        "mul_tree_length": (np.take_along_axis(height, draws["parent"], -1) - height).sum(-1),
        "eta": draws["site:eta"],
        "lambda": draws["site:lambda"],
        "zeta": np.nanmean(np.log(np.concatenate([draws[name] for name in THETAS if name in draws], -1)), -1),
    }
    if (hybrid := draws.get("site:hybrid_height")) is not None:
        series["hybridizations"] = np.isfinite(hybrid).sum(-1)
        if hybrid.shape[-1] == 1:
            series["hybridization_height"] = hybrid[..., 0]
    if "site:lineage_sd" in draws:
        series["lineage_sd"] = draws["site:lineage_sd"]
    if "flow_share" in draws:
        series["flows"] = np.isfinite(draws["flow_share"]).sum(-1)
    return series


def own_rates(taxa: Taxa, draws: Mapping[str, np.ndarray]) -> Float[np.ndarray, "chain draw species"]:
    """Of each species' own lineage: under AlloppMUL, the mean over its subgenomes."""
    return np.add.reduceat(draws["segment_rate"][..., : taxa.tips], taxa.first_tip, -1) / np.array(taxa.subgenomes)


def extreme_rates(rates: Float[np.ndarray, "chain draw species"]) -> tuple[int, int]:
    """The fastest species and the slowest, which the answer names."""
    median = np.median(rates, (0, 1))
    return int(median.argmax()), int(median.argmin())


def _is_held_by_constraint(histories: Histories, draw: int, node: int) -> bool:
    """Whether a constraint forbids an interchange across the node's stem."""
    taxa = histories.taxa
    parent = histories.parent[draw]
    below = tips_below(parent[None])[0]
    neighbours = below[parent[node]] & ~below[np.flatnonzero(parent == node)]
    return bool(breaks(taxa.constraints, taxa.species_of_tip, neighbours).any())


def clade_verdicts(evidence: Evidence) -> Iterator[tuple[np.uint64, Series, Verdict]]:
    """The code, the presence and the verdict of each clade that is listed.

    The chains are *frozen* on a clade, with an ESS of 0, if they have hardly ever left it although its stem often shrinks to
    nothing, where the two other resolutions must be about as good."""
    histories = evidence.histories
    taxa = histories.taxa
    inner = slice(taxa.tips, taxa.nodes - 1)
    codes = clade_codes(histories.parent, taxa.species_of_tip)[:, inner]
    height = histories.height
    stem = ((np.take_along_axis(height, histories.parent, 1) - height) / height[:, -1:])[:, inner]
    # No interchange crosses a hybridization, and the rule for the root may forbid one.
    crossable = histories.up[:, inner] < taxa.nodes - (taxa.is_network and not taxa.free_root)

    for code, share in zip(*clade_shares(codes), strict=True) if codes.size else ():
        if share < RAREST_CLADE:
            continue
        found = codes == code
        presence = found.any(1).reshape(histories.shape)
        is_kept = share > 0.9 and (presence[:, 1:] != presence[:, :-1]).sum() < FEWEST_CHANGES
        shrinks = ((stem[found] < NEAR_ZERO * stem[found].mean()) & crossable[found]).mean() >= OFTEN
        draw, place = np.argwhere(found)[0]
        if (
            evidence.any_topology
            and is_kept
            and shrinks
            and not _is_held_by_constraint(histories, draw, taxa.tips + place)
        ):
            yield code, presence, FROZEN
        else:
            yield code, presence, of_probability("a clade", presence)


def _heights(evidence: Evidence) -> Iterator[tuple[str, Series]]:
    """The root's and the origins'. Where the answer gives an origin's bounds and no median, it states those."""
    shape = evidence.histories.shape
    for words, unit in evidence.units.items():
        yield f"root_height{words}", evidence.series["root_height"] * unit
    for origin in evidence.histories.origins():
        name = f"the origin of {origin.species}" + (f", step {origin.step}" if origin.step else "")
        yield name, origin.height.reshape(shape)
        stated = {name: origin.height}
        if origin.only_bounded:
            stated = {f"the upper bound on {name}": origin.high}
            stated |= {f"the lower bound on {name}": origin.low} if np.quantile(origin.low, 0.025) else {}
        for words, unit in evidence.units.items():
            yield from ((label + words, values.reshape(shape) * unit) for label, values in stated.items())


def _events(evidence: Evidence) -> Iterator[tuple[str, np.ndarray]]:
    """Whether each draw bears out each statement that the answer gives a probability."""
    histories = evidence.histories
    statements = histories.statements
    numbers = np.ravel(evidence.series.get("hybridizations", ()))
    yield from ((f"{number} as the number of hybridizations", numbers == number) for number in np.unique(numbers))

    holds = {flow.ends: flow.holds for flow in histories.flows}
    for flow in histories.flows:
        if (
            flow.holds.mean() >= flows.LISTED
            and (flow.holds | holds.get(flow.ends[::-1], False)).mean() >= flows.STATED
        ):
            yield f"the flow {flows.flow_in_words(flow.ends)}", flow.holds

    topologies = by_frequency(statements.topology)
    yield from (("a topology", topologies == rank) for rank in range(STATED))

    for column, name in enumerate(histories.polyploids() if has_parents(histories.taxa) else ()):
        parents = by_frequency(statements.parents[:, column])
        yield from ((f"the parents of {name}", parents == rank) for rank in range(STATED))
        yield f"whether the subgenomes of {name} are alike", statements.subgenomes_alike[:, column]
        yield f"whether {name} is an autopolyploid", statements.autopolyploid[:, column]

    if histories.taxa.is_network:
        origins = {name: histories.origin(tips[0]) for name, tips in histories.polyploids().items()}
        for one, other in combinations(origins, 2):
            yield f"whether {one} and {other} share an origin", origins[one] == origins[other]


def verdicts(evidence: Evidence) -> Iterator[Verdict]:
    """The cheapest first."""
    yield from (of_quantity(name, evidence.series[name]) for name in MAIN if name in evidence.series)
    if (rates := evidence.rates) is not None:
        species = evidence.histories.species
        yield from (of_quantity(f"the rate of {species[k]}", rates[..., k]) for k in extreme_rates(rates))
    for flow in evidence.histories.flows if evidence.shares is not None else ():
        if flow.holds.mean() >= flows.LIKELY:
            shares = np.zeros(len(flow.holds))
            shares[flow.holds] = flow.of(evidence.shares)
            shares[~flow.holds] = shares[flow.holds].mean()
            yield of_quantity(
                f"the share of the flow {flows.flow_in_words(flow.ends)}", shares.reshape(evidence.histories.shape)
            )
    yield from (verdict for _, _, verdict in clade_verdicts(evidence))
    yield from (of_quantity(name, series) for name, series in _heights(evidence))
    yield from (of_probability(name, holds.reshape(evidence.histories.shape)) for name, holds in _events(evidence))


def judge(evidence: Evidence) -> Verdict:
    found = list(verdicts(evidence))
    return min(found, key=lambda verdict: verdict.ess)._replace(r_hat=max(verdict.r_hat for verdict in found))


def has_converged(evidence: Evidence, target: int) -> bool:
    """As `judge` would find, but it stops at the first figure that falls short."""
    return all(verdict.meets(target) for verdict in verdicts(evidence))


def is_stuck(whole: Verdict, later_half: Verdict, is_overdue: bool) -> bool:
    """Whether the chains have kept apart from first to last or, in a run that is overdue, some figure has hardly moved."""
    return min(whole.r_hat, later_half.r_hat) >= APART or (is_overdue and whole.ess < HARDLY_MOVED)


def is_still_drifting(
    draws: Mapping[str, np.ndarray], compare_chains: bool = True, began_settled: bool = False
) -> bool:
    """Whether the later draws of a stage of warm-up differ between their halves, or between the chains.

    Heights and θ that `began_settled`, at draws of an earlier result, would differ only by being slow. New data show in the likelihood."""
    series = scalars(draws)
    later = slice(series["likelihood"].shape[1] // 3, None)
    names = "likelihood", "root_height", "mul_tree_length", "zeta"
    watched = (series[name][:, later] for name in (names[:1] if began_settled else names))
    # By chance alone, R-hat² − 1 is twice as large in half as many draws.
    chains, count = series["likelihood"][:, later].shape
    limit = (1 + (DRIFT**2 - 1) * max(1.0, DRIFT_DRAWS / max(count * superchain_size(chains), 1))) ** 0.5
    return any(ess_and_r_hat(own - (0 if compare_chains else own.mean(1, keepdims=True)))[1] > limit for own in watched)
