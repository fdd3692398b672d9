"""A first assignment of sequences to subgenomes, from pairwise distances alone."""

from itertools import permutations
from math import factorial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from allopp_ppl.data.dataset import Dataset
from allopp_ppl.spec import ModelSpec

RESTARTS = 6
ROUNDS = 14
FIRST_ROUNDS = 3
MOST_ORDERS = 48


class Distances(NamedTuple):
    distance: Float[np.ndarray, "locus sequence sequence"]  # Jukes-Cantor, divided by the locus's rate
    weight: Float[np.ndarray, "locus sequence sequence"]  # 0 for padding and for sequences that do not overlap
    exposure: Float[np.ndarray, "locus sequence sequence"]  # the substitutions in a unit of distance
    rate: Float[np.ndarray, " locus"]


def distances_of(data: Dataset, spec: ModelSpec, species: Int[np.ndarray, "locus sequence"]) -> Distances:
    sequences = species.shape[1]
    distance, sites = np.zeros((2, len(data.loci), sequences, sequences))
    for index, locus in enumerate(data.loci):
        different, compared = locus.differences()
        n = len(compared)
        distance[index, :n, :n] = -0.75 * np.log1p(-np.minimum((different + 0.2) / (compared + 1), 0.7) / 0.75)
        sites[index, :n, :n] = compared * (1 - np.eye(n))
    # A locus's rate is its distances over the mean distances between the same species, shrunk towards 1.
    count = len(spec.taxa.subgenomes)
    weight = sites / (sites + 300)
    expected = between(species, count, distance, weight)[0][species[:, :, None], species[:, None, :]]
    ratio = ((weight * distance).sum((1, 2)) + 1e-9) / ((weight * expected).sum((1, 2)) + 1e-9)
    rate = (ratio / ratio[spec.reference]) ** 0.7
    return Distances(distance / rate[:, None, None], weight, sites * rate[:, None, None], rate)


def between(
    group: Int[np.ndarray, "locus sequence"], groups: int, distance: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean distance between groups of sequences over all loci, and the weight behind it."""
    pair = (group[:, :, None] * groups + group[:, None, :]).ravel()
    total, mass = (np.bincount(pair, x.ravel(), groups**2).reshape(groups, groups) for x in (weight * distance, weight))
    overall = (total.sum() + 1e-11) / (mass.sum() + 1e-9)
    return (total + 1e-6 * overall) / (mass + 1e-6), mass


def typical_between(
    tip_of: Int[np.ndarray, "locus sequence"], mean: np.ndarray, distances: Distances
) -> Float[np.ndarray, "tip tip"]:
    """As `between`, but of the middle third of each pair's distances. So it is that of most genes, where a flow bends the mean."""
    is_seen = distances.weight > 0
    pair = (tip_of[:, :, None] * len(mean) + tip_of[:, None, :])[is_seen]
    order = np.lexsort((distances.distance[is_seen], pair))
    pair = pair[order]
    distance, weight = (each[is_seen][order] for each in distances[:2])
    mass = np.bincount(pair, weight, mean.size)
    reached = np.cumsum(weight) - (np.cumsum(mass) - mass)[pair]
    within = np.diff(np.clip([(reached - weight) / mass[pair], reached / mass[pair]], 1 / 3, 2 / 3), axis=0)[0]
    return np.where(mass > 0, 3 * np.bincount(pair, within * distance, mean.size), mean.ravel()).reshape(mean.shape)


def _places(spec: ModelSpec, individual: np.ndarray, species: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each polyploid individual, the tips that its sequences can take, and its sequences (or -1) at each locus."""
    places = []
    for who in np.unique(individual[individual >= 0]):
        own = individual == who
        kind = species[own][0]
        if (subgenomes := spec.taxa.subgenomes[kind]) > 1:
            tips = np.tile(spec.taxa.first_tip[kind] + np.arange(subgenomes), 1 + spec.alleles)
            sequences = np.full((len(own), len(tips)), -1)
            locus, sequence = np.nonzero(own)
            sequences[locus, own.cumsum(1)[own] - 1] = sequence
            places.append((tips, sequences))
    return places


def phase(
    rng: np.random.Generator, spec: ModelSpec, distances: Distances, individual: np.ndarray, species: np.ndarray
) -> Int[np.ndarray, "locus sequence"]:
    """Like k-means: average the distances between tips over the loci, then give each sequence the tip that fits it."""
    distance, weight, *_ = distances
    places = _places(spec, individual, species)
    tips = spec.taxa.tips
    every = np.arange(len(distance))

    sister = (spec.taxa.species_of_tip[:, None] == spec.taxa.species_of_tip[None, :]) & ~np.eye(tips, dtype=bool)

    def assign(tip_of: np.ndarray, sequences: np.ndarray, chosen: np.ndarray) -> None:
        locus, place = np.nonzero(sequences >= 0)
        tip_of[locus, sequences[locus, place]] = chosen[locus, place]

    def attempt(one_by_one: bool) -> tuple[float, np.ndarray]:
        tip_of = spec.taxa.first_tip[species]
        for own_tips, sequences in places:
            assign(tip_of, sequences, rng.permuted(np.tile(own_tips, (len(every), 1)), axis=1))
        # One well-sampled locus breaks the symmetry between subgenomes in the first rounds.
        coverage = weight.sum((1, 2)) ** 2 + 1e-9
        emphasis = np.where(every == rng.choice(every, p=coverage / coverage.sum()), 1.0, 0.01 / len(every))[
            :, None, None
        ]
        for turn in range(ROUNDS):
            before = tip_of.copy()
            mean, _ = between(tip_of, tips, distance, weight * (emphasis if turn < FIRST_ROUNDS else 1.0))
            # Individuals of one species would as readily settle on opposite phases, unless told that like goes with like.
            np.fill_diagonal(mean, np.minimum(np.diag(mean), np.where(sister, mean / 2, np.inf).min(1)))
            # Sister polyploids hold each other in any phase that they share, so at first each may heed only those before it.
            is_placed = (species < spec.taxa.diploids) | (not one_by_one or turn > FIRST_ROUNDS)
            for own_tips, sequences in (places[k] for k in rng.permutation(len(places))):
                if factorial(len(own_tips)) <= MOST_ORDERS:
                    orders = np.array(list(permutations(range(len(own_tips)))))
                else:
                    orders = rng.permuted(np.tile(np.arange(len(own_tips)), (MOST_ORDERS * 4, 1)), axis=1)
                expected = mean[own_tips][:, tip_of].transpose(1, 0, 2)[:, None]
                own = individual == individual[every, sequences[:, 0]][:, None]
                stranger = is_placed & ~own
                is_placed = is_placed | own
                trust = weight[every[:, None], sequences] * (sequences >= 0)[:, :, None] * stranger[:, None, :]
                misfit = (np.sqrt(distance[every[:, None], sequences])[:, :, None] - np.sqrt(expected)) ** 2
                cost = (trust[:, :, None] * misfit).sum(3)[:, np.arange(len(own_tips)), orders].sum(2)
                assign(tip_of, sequences, own_tips[orders[(cost + 1e-12 * rng.random(cost.shape)).argmin(1)]])
            if turn > FIRST_ROUNDS and (before == tip_of).all():
                break
        expected = between(tip_of, tips, distance, weight)[0][tip_of[:, :, None], tip_of[:, None, :]]
        return float((weight * (np.sqrt(distance) - np.sqrt(expected)) ** 2).sum()), tip_of

    return min((attempt(k % 2 == 0 and spec.taxa.diploids > 0) for k in range(RESTARTS)), key=lambda tried: tried[0])[1]
