"""Counts of ranked histories, and the prior on the number of hybridizations. Nothing here imports JAX."""

from collections.abc import Iterator, Sequence
from functools import cache, lru_cache
from itertools import combinations
from math import comb, factorial, lgamma, log
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from allopp_ppl.errors import InputError
from allopp_ppl.trees.constraints import breaks
from allopp_ppl.trees.taxa import Taxa

MOST_CENSUSES = 400_000  # about half a minute of counting


class Census(NamedTuple):
    """The lineages at one moment."""

    lineages: tuple[int, ...]  # how many have 1, 2, ... subgenomes
    diploids: int | None  # how many have a sampled diploid below them; None if the root is free


class Event(NamedTuple):
    subgenomes: int  # of the lineages that join, or of the one that parts
    leg: int  # the subgenomes of the smaller leg; 0 for a speciation
    joins_diploids: bool = False  # whether both have a sampled diploid below them, where the census counts those


def census_of(taxa: Taxa) -> Census:
    lineages = tuple(taxa.subgenomes.count(k) for k in range(1, max(taxa.subgenomes) + 1))
    return Census(lineages, None if taxa.free_root else taxa.diploids)


def after(census: Census, event: Event) -> Census:
    lineages = list(census.lineages)
    lineages[event.subgenomes - 1] -= 1
    for k in (event.leg, event.subgenomes - event.leg) if event.leg else ():
        lineages[k - 1] += 1
    return Census(tuple(lineages), None if census.diploids is None else census.diploids - event.joins_diploids)


def events(census: Census) -> Iterator[tuple[Event, int]]:
    """What can happen next, backwards in time, and in how many ways."""
    if census.diploids is not None and census.diploids < 2:  # the last two diploids must join last
        return
    for k, count in enumerate(census.lineages, 1):
        apart = comb(census.diploids or 0, 2) if k == 1 else 0
        if apart:
            yield Event(1, 0, True), apart
        if ways := comb(count, 2) * factorial(k) - apart:
            yield Event(k, 0), ways
        for j in range(1, k // 2 + 1) if count else ():
            yield Event(k, j), count * comb(k, j) // (2 if 2 * j == k else 1)


@lru_cache(maxsize=8)
def completions(start: Census) -> dict[Census, dict[int, int]]:
    """For each census that can follow, the ranked histories that go on from it, by their number of hybridizations."""
    table: dict[Census, dict[int, int]] = {}
    waiting = [start]
    while waiting:
        if (census := waiting[-1]) in table:
            waiting.pop()
            continue
        steps = [(after(census, event), event.leg > 0, ways) for event, ways in events(census)]
        if unknown := [later for later, _, _ in steps if later not in table]:
            waiting += unknown
            continue
        counts = table[census] = {0: 1} if census.lineages[0] == sum(census.lineages) == 1 else {}
        for later, parts, ways in steps:
            for number, count in table[later].items():
                counts[number + parts] = counts.get(number + parts, 0) + ways * count
        if len(table) > MOST_CENSUSES:
            raise InputError(
                "These ploidies allow too many networks to count. Leave out some of the highest polyploids, or give --model mul."
            )
    return table


def count_networks(taxa: Taxa) -> dict[int, int]:
    """For each possible number of hybridizations, the ranked histories with every subgenome told apart."""
    return dict(sorted(completions(census_of(taxa))[census_of(taxa)].items()))


def log_labelling(taxa: Taxa, hybridizations: Int[Any, "*number"]) -> Any:
    """BEAST tells apart only the two legs of a hybridization, so each of its networks of T tetraploids is 2^(T−h) of ours,
    which share its prior. Under a stated prior on h this cancels."""
    return (hybridizations - len(taxa.origins)) * log(2) if taxa.is_network else 0.0


@lru_cache(maxsize=64)
def _mass_above_ingroup(taxa: Taxa, ingroup_events: int) -> float:
    """Summed over the trees that join the outgroups and the ingroup, the share of all orders of events that suit the tree. By the
    hook-length formula each join gives one over the number of events below it, itself among them."""
    ingroup = -1
    unit_of_tip = np.where(np.isin(taxa.species_of_tip, taxa.outgroups), taxa.species_of_tip, ingroup)

    @cache
    def mass(units: tuple[int, ...]) -> float:
        if len(units) == 1:
            return 1.0
        if breaks(taxa.splits, taxa.species_of_tip, np.isin(unit_of_tip, units)).any():
            return 0.0
        sides = (side for size in range(1, len(units)) for side in combinations(units[1:], size))
        total = sum(mass(side) * mass(tuple(unit for unit in units if unit not in side)) for side in sides)
        return total / (len(units) - 1 + ingroup_events * (ingroup in units))

    return mass((ingroup, *taxa.outgroups))


def _log_mass(taxa: Taxa) -> Float[np.ndarray, " number"]:
    """The total mass that the `events` prior gives to 1, 2, ... hybridizations: count / (free heights)!.

    The ingroup's diploids have every ranked tree alike, whatever that number. So splits among them cost a constant, which is left out."""
    ingroup = taxa
    if taxa.outgroups:
        ingroup = Taxa(taxa.subgenomes[len(taxa.outgroups) :], taxa.max_hybridizations, free_root=True)
    counts = count_networks(ingroup)
    numbers = np.arange(1, taxa.max_hybridizations + 1)
    mass = np.full(len(numbers), -np.inf)
    for number in counts.keys() & set(numbers.tolist()):
        heights = ingroup.populations + 2 * number - 1
        mass[number - 1] = log(counts[number]) - lgamma(heights + 1) + log(_mass_above_ingroup(taxa, heights))
    return mass + log_labelling(taxa, numbers)


def log_number_weights(taxa: Taxa, stated: Sequence[float] | str | None) -> Float[np.ndarray, " number"]:
    """What a network with 1, 2, ... hybridizations is multiplied by. By default each possible number is half as likely as
    the last. BEAST's weight is for tetraploids only."""
    number = np.arange(1, taxa.max_hybridizations + 1)
    mass = _log_mass(taxa)
    if stated == "beast" and max(taxa.subgenomes) == 2 and taxa.diploids:
        return -number * log(7 * taxa.diploids**0.5)
    chances = 0.5**number if stated is None or isinstance(stated, str) else np.array(stated[: len(number)], float)
    chances = np.where(np.isfinite(mass), chances, 0.0)
    with np.errstate(divide="ignore"):
        return np.log(chances / chances.sum()) - np.where(chances > 0, mass, 0.0)


def number_prior(taxa: Taxa, stated: Sequence[float] | str | None) -> Float[np.ndarray, " number"]:
    """The prior probabilities of 1, 2, ... hybridizations."""
    log_chance = log_number_weights(taxa, stated) + _log_mass(taxa)
    return np.exp(log_chance - np.logaddexp.reduce(log_chance))
