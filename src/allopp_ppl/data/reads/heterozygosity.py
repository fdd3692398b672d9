"""How often an individual's sequences show more than one base at a site, and which diploids do so like hybrids."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from allopp_ppl.data.dataset import ANY_BASE, BASES_IN, Dataset, Individual

LEAST_OF_A_HYBRID = 0.005
TIMES_THE_USUAL = 3.0
OF_THE_DISTANCE = 0.5  # to the nearest other species: the subgenomes of a hybrid are about as far apart as species
COMPARED_LOCI = 100


class Variation(NamedTuple):
    heterozygosity: float  # over all its sequences
    codes: float  # the share of ambiguity codes, but for N, at the loci where it has one sequence
    single: float  # the share of those loci


def variation(data: Dataset) -> dict[Individual, Variation]:
    totals: dict[Individual, np.ndarray] = defaultdict(lambda: np.zeros((2, 3)))
    for locus in data.loci:
        patterns = np.where(locus.patterns == ANY_BASE, 0, locus.patterns)
        for who, rows in locus.rows_by_individual.items():
            bases = BASES_IN[np.bitwise_or.reduce(patterns[rows])].sum(1)
            totals[who][int(len(rows) == 1)] += locus.weights @ (bases > 1), locus.weights @ (bases > 0), 1
    found = {}
    for who, own in sorted(totals.items()):
        mixed, known, loci = own.sum(0)
        found[who] = Variation(mixed / max(known, 1), own[1, 0] / max(own[1, 1], 1), own[1, 2] / loci)
    return found


def _to_nearest_diploid(data: Dataset, who: Individual) -> float:
    """The chance that a base of the individual differs from one of the nearest other diploid species."""
    totals: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(2))
    for locus in data.loci[:COMPARED_LOCI]:
        bases = BASES_IN[locus.patterns] * (locus.patterns != ANY_BASE)[:, :, None]
        shares = bases / np.maximum(bases.sum(2, keepdims=True), 1)
        own = shares[locus.rows_of(who)].sum(0) * locus.weights[:, None]
        for sample, other in zip(locus.samples, shares, strict=True):
            if sample.species != who[0] and data.subgenomes[sample.species] == 1:
                totals[sample.species] += (own * other).sum(), own.sum(1) @ other.sum(1)
    return min((1 - alike / compared for alike, compared in totals.values() if compared), default=np.inf)


def suspected_hybrids(data: Dataset) -> Iterator[str]:
    diploids = {who: own.heterozygosity for who, own in variation(data).items() if data.subgenomes[who[0]] == 1}
    for who, own in diploids.items():
        usual = np.median([value for other, value in diploids.items() if other != who] or [np.inf])
        if own >= max(LEAST_OF_A_HYBRID, TIMES_THE_USUAL * usual):
            if own >= OF_THE_DISTANCE * (distance := _to_nearest_diploid(data, who)):
                yield (
                    f"The individual {who[1]!r} of {who[0]} looks like a hybrid or a polyploid: {own:.1%} of its sites are "
                    f"heterozygous, against {usual:.1%} in other diploids, and the nearest of those differs at {distance:.1%}. "
                    "Check its ploidy."
                )
