"""What each locus's gene tree says of the species, with every sequence taken for what the table calls it.

The sequences settle most of a gene tree whatever the species history is, so these votes can speak against that history."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import betainc

from allopp_ppl.results.posterior import Posterior
from allopp_ppl.trees.constraints import in_words

MOST_DRAWS = 40
COMPARISONS = 3e8  # of triplets, over all loci and draws: about a second's work
LEVEL = 0.05  # the chance of any false alarm in one family of tests


def sign_test(more: Any, fewer: Any) -> Any:
    """The chance that a fair coin parts so many loci at least so unevenly, in this direction. Counts may be fractions."""
    return np.where(more > fewer, betainc(np.maximum(more, 1e-9), fewer + 1, 0.5), 1.0)


def least_meetings(
    children: Int[np.ndarray, "tree coalescence 2"],
    height: Float[np.ndarray, "tree coalescence"],
    holds: Bool[np.ndarray, "tree tip species"],
) -> Float[np.ndarray, "tree species species"]:
    """The lowest node at which the tips of two species meet, or NaN. Node `tips + j` is coalescence j, after its children."""
    trees, tips, species = holds.shape
    every = np.arange(trees)
    below = np.pad(holds, ((0, 0), (0, tips - 1), (0, 0)))
    least = np.full((trees, species, species), np.nan, np.float32)
    for j in range(tips - 1):
        left, right = (below[every, children[:, j, side]] for side in range(2))
        below[:, tips + j] = left | right
        least = np.fmin(least, np.where(left[:, :, None] & right[:, None, :], height[:, j, None, None], np.nan))
    return np.fmin(least, least.swapaxes(1, 2))


class Concordance:
    """From a few draws that are spread evenly over all chains. `without_flows` leaves out the sequences that took one."""

    def __init__(self, posterior: Posterior, without_flows: bool = False) -> None:
        self.posterior = posterior
        self.without_flows = without_flows and bool(posterior.flows)
        affordable = COMPARISONS / len(posterior.data.loci) / len(posterior.species) ** 3
        count = min(int(np.clip(affordable, 4, MOST_DRAWS)), len(posterior.parent))
        self.draws = ((np.arange(count) + 0.5) / count * len(posterior.parent)).astype(int)

    def species_of(self, locus: int) -> Int[np.ndarray, " sequence"]:
        return np.array(
            [self.posterior.species.index(each.species) for each in self.posterior.data.loci[locus].samples]
        )

    def _representatives(self, locus: int, rng: np.random.Generator) -> Bool[np.ndarray, "draw sequence species"]:
        """One sequence of a diploid and one individual of a polyploid, or a species with many would meet the others sooner."""
        species = self.species_of(locus)
        individual = np.unique(
            [each.individual for each in self.posterior.data.loci[locus].samples], return_inverse=True
        )[1]
        unit = np.where(species < self.posterior.taxa.diploids, np.arange(len(species)), len(species) + individual)
        member = species[:, None] == np.arange(len(self.posterior.species))
        lot = rng.random((len(self.draws), unit.max() + 1))[:, unit, None] * member
        chosen = member & (lot == lot.max(1, keepdims=True))
        if self.without_flows:
            own = slice(*self.posterior.sequence_start[locus : locus + 2])
            chosen &= self.posterior.trees("flows_taken")[self.draws, own, None] == 0
        return chosen

    @cached_property
    def meetings(self) -> Float[np.ndarray, "locus draw species species"]:
        rng = np.random.default_rng(0)
        loci = range(len(self.posterior.data.loci))
        return np.stack(
            [least_meetings(*self.posterior.gene_trees(k, self.draws), self._representatives(k, rng)) for k in loci]
        )

    def votes(self, one: Any, other: Any, third: Any) -> Float[np.ndarray, "locus ..."]:
        """How often each locus joins `one` and `other` before either meets `third`."""
        heights = self.meetings
        together = heights[:, :, one, other]
        return ((together < heights[:, :, one, third]) & (together < heights[:, :, other, third])).mean(1)

    @cached_property
    def triplets(self) -> Float[np.ndarray, "one other third"]:
        """The `votes` of all loci, for every three diploids."""
        count = self.posterior.taxa.diploids
        own = self.meetings[:, :, :count, :count]
        total = sum((each[:, :, :, None] < each[:, :, None, :]).mean(0) for each in own)
        return total * ~np.eye(count, dtype=bool)[:, :, None] * ~np.eye(count, dtype=bool)[:, None, :]


def _contradictions(concordance: Concordance) -> Iterator[dict[str, Any]]:
    posterior = concordance.posterior
    names = posterior.species
    triplets = concordance.triplets
    diploids = set(range(posterior.taxa.diploids))
    kept = posterior.below[:, posterior.taxa.tips :, : posterior.taxa.diploids]
    for split in posterior.taxa.constraints:
        inside, outside = (sorted(diploids.intersection(side)) for side in split[:2])
        is_clade = np.any(kept[:, :, inside].all(2) & ~kept[:, :, outside].any(2), 1)
        if not split.rooted and is_clade.mean() < 0.5:  # the run made the other side the clade
            inside, outside = outside, inside
        agreeing = triplets[np.ix_(inside, inside, outside)]
        against = triplets[np.ix_(inside, outside, inside)].swapaxes(1, 2)
        chance = sign_test(against, agreeing)
        if chance.size and chance.min() * chance.size < LEVEL:
            place = np.unravel_index(chance.argmin(), chance.shape)
            yield {
                "constraint": in_words(split, names),
                "species": names[inside[place[0]]],
                "held_with": names[inside[place[1]]],
                "nearer_to": names[outside[place[2]]],
                "loci_for": float(agreeing[place]),
                "loci_against": float(against[place]),
            }


def contradicted_constraints(concordance: Concordance) -> list[dict[str, Any]]:
    """Under the coalescent no resolution of three species is more frequent than the true one. So a constraint is contradicted
    if, for some three, significantly more loci have another."""
    return list(_contradictions(concordance))
