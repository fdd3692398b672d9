"""Posterior predictive checks: do the loci, one by one and pooled, look like those that the fitted model makes?

A replicate gets a new gene tree from a sampled species history, since a paralogue would fit its own gene tree well. Likely
strays are left out of both sides.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float, UInt8

from allopp_ppl.data.dataset import MOSAIC, WHOLE, Dataset, Locus
from allopp_ppl.data.reads.haplotypes import second_alleles
from allopp_ppl.results.posterior import Posterior
from allopp_ppl.results.summaries.strays import likely_strays, strays
from allopp_ppl.simulation.from_prior import evolution_from
from allopp_ppl.simulation.genealogy import draw_genealogy
from allopp_ppl.simulation.history import TrueHistory
from allopp_ppl.simulation.reads import draw_consensus, draw_mosaics, split_at_random
from allopp_ppl.simulation.sequences import draw_sequences
from allopp_ppl.simulation.strays import draw_pendants
from allopp_ppl.spec import LOCUS_SITES, READ_SITES, ModelSpec

STATISTICS = ("variable_sites", "isolation", "conflict")
MOST_REPLICATES = 100
FEWEST_REPLICATES = 20
SIMULATIONS = 1200
CONFLICT_SITES = 200
POOLED = ("mean distance", "least distance", "spread of the mean distance", "spread of the least distance")
SPREAD_LOCI = 8
TRIMMED = 0.01  # of a spread's loci, where strays are modelled: a clade of paralogues is not named whole

Unphased = list[tuple[list[int], int | None]]  # each individual's rows, and its number if it is a mosaic


def locus_statistics(codes: UInt8[np.ndarray, "sequence site"]) -> tuple[float, float, float]:
    """The share of variable sites; the largest distance from a sequence to its nearest, over the mean distance among
    the others; and the share of pairs of informative sites that fail the four-gamete test. Only single bases count."""
    bases = np.stack([codes == 1 << base for base in range(4)])
    counts = bases.sum(1)
    known = bases.sum(0, dtype=np.float32)
    variable = (counts > 0).sum(0) > 1
    own = bases[:, :, variable].astype(np.float32)
    known_here = known[:, variable]
    different = np.einsum("is,js->ij", known_here, known_here) - np.einsum("bis,bjs->ij", own, own)
    compared = np.einsum("is,js->ij", known, known)
    distance = (different + 1) / (compared + 1)
    pairs = (compared >= 0.1 * compared.max()) & ~np.eye(len(codes), dtype=bool)
    nearest = np.where(pairs, distance, np.inf).min(1)
    loner = np.where(np.isfinite(nearest), nearest, 0).argmax()
    others = pairs & np.outer(*[np.arange(len(codes)) != loner] * 2)
    isolation = nearest[loner] / distance[others].mean() if others.any() else 1.0

    informative = np.flatnonzero((counts > 1).sum(0) > 1)
    informative = informative[:: 1 + len(informative) // CONFLICT_SITES]
    sides = [bases[base, :, informative].astype(np.float32) for base in np.argsort(-counts[:, informative], 0)[:2]]
    conflict = np.all([np.einsum("si,ti->st", one, other) > 0 for one in sides for other in sides], 0)
    return (
        float(variable.mean()),
        float(isolation),
        float(conflict.sum() / max(len(informative) * (len(informative) - 1), 1)),
    )


def species_distances(
    codes: UInt8[np.ndarray, "sequence site"], species: np.ndarray, individual: np.ndarray, count: int
) -> np.ndarray:
    """The mean and the least share of differing sites between two species; on the diagonal, between an individual's copies."""
    bases = (codes[None] == (1 << np.arange(4))[:, None, None]).astype(np.float32)
    known = bases.sum(0)
    compared = np.einsum("is,js->ij", known, known)
    distance = (compared - np.einsum("bis,bjs->ij", bases, bases) + 0.5) / (compared + 1)
    apart = (species[:, None] < species[None, :]) | np.triu(individual[:, None] == individual[None, :], 1)
    one, other = np.nonzero(apart & (compared >= 0.1 * compared.max()))
    pair = species[one] * count + species[other]
    least = np.full(count**2, np.nan)
    np.fmin.at(least, pair, distance[one, other])
    with np.errstate(invalid="ignore"):
        mean = np.bincount(pair, distance[one, other], count**2) / np.bincount(pair, minlength=count**2)
    return np.stack([mean, least]).reshape(2, count, count)


def pooled_statistics(distances: Float[np.ndarray, "locus 2 species species"], trimmed: float) -> np.ndarray:
    """In the order of `POOLED`. Each locus is measured against its own distances, since a fitted clock rate would absorb a
    misfit. Square roots even out the error of short and long distances. A spread leaves out its furthest loci, a share
    `trimmed` of them, rounded down."""
    means = distances[:, 0]
    seen = np.isfinite(distances).sum(0)
    with np.errstate(all="ignore"):
        usual = np.nansum(means, 0) / seen[0] * np.where(np.isfinite(means), 1, np.nan)
        scale = np.nansum(means, (1, 2)) / np.nansum(usual, (1, 2))
        roots = np.sqrt(distances / scale[:, None, None, None])
        centre = np.nansum(roots, 0) / seen
        # NaN sorts last
        squares = np.sort((roots - centre) ** 2, 0)
        kept = seen - np.floor(trimmed * seen)
        spread = np.sqrt(squares.sum(0, where=np.arange(len(squares))[:, None, None, None] < kept) / kept)
        centre = centre**2 / np.nanmean(centre[0] ** 2)
    return np.concatenate([centre, np.where(seen >= SPREAD_LOCI, spread / np.sqrt(np.nanmean(means)), np.nan)])


def _without(locus: Locus, left_out: set[tuple[str, str]]) -> list[int]:
    """The rows that are kept. An unphased individual goes whole."""
    kept: list[int] = []
    for rows in locus.rows_by_individual.values():
        own = [row for row in rows if (locus.name, locus.samples[row].sequence) not in left_out]
        kept += own if own == rows or locus.rows[rows[0]][2] in WHOLE else []
    return kept


def _unphased(data: Dataset, locus: Locus, kept: list[int]) -> Unphased:
    return [
        ([kept.index(row) for row in rows], number if reading == MOSAIC else None)
        for number, (who, reading) in enumerate(data.unphased.items())
        if (rows := locus.rows_of(who)) and rows[0] in kept and locus.rows[rows[0]][2] not in WHOLE
    ]


def _as_read(rng: np.random.Generator, codes: np.ndarray, unphased: Unphased, rates: dict[str, Any]) -> np.ndarray:
    """The statistics count single bases, so a consensus is split at random, as the real one is."""
    for rows, mosaic in unphased:
        if mosaic is None:
            codes[rows] = split_at_random(rng, draw_consensus(rng, codes[rows], rates["missed_rate"]), len(rows))
        else:
            codes[rows] = draw_mosaics(rng, codes[rows], rates["switch_rate"][mosaic])
    return codes


def predictive_groups(
    posterior: Posterior, spec: ModelSpec, seed: int, is_interrupted: Callable[[], bool]
) -> dict[str, xr.Dataset]:
    """There are none after an interrupt."""
    rng = np.random.default_rng([seed, 1])
    loci = posterior.data.loci
    chains, draws = posterior.shape
    wanted = int(np.clip(SIMULATIONS / len(loci), FEWEST_REPLICATES, MOST_REPLICATES))
    chosen = np.unique(np.linspace(0, draws - 1, -(-wanted // chains)).astype(int))

    # The real data, without the likely strays: their statistics are what the replicates are held against.
    left_out = likely_strays(strays(posterior))
    tip_of = posterior.trees("tip_of")
    count = len(posterior.species)
    kept = [_without(locus, left_out) for locus in loci]
    kept = [rows if len(rows) > 1 else list(range(len(locus.samples))) for rows, locus in zip(kept, loci, strict=True)]
    unphased = [_unphased(posterior.data, locus, rows) for locus, rows in zip(loci, kept, strict=True)]
    codes = [locus.codes()[rows] for locus, rows in zip(loci, kept, strict=True)]
    for real, individuals in zip(codes, unphased, strict=True):
        for rows, _ in (each for each in individuals if each[1] is None):
            real[rows] = split_at_random(rng, real[rows[0]], len(rows))
    number = {who: (posterior.species.index(who[0]), k) for k, who in enumerate(posterior.data.individuals)}
    whose = [
        np.array([number[locus.samples[k][:0:-1]] for k in rows]).T for locus, rows in zip(loci, kept, strict=True)
    ]
    real_distances = np.array(
        [species_distances(real, who[0], who[1], count) for real, who in zip(codes, whose, strict=True)]
    )
    trimmed = TRIMMED if spec.strays else 0.0
    real_pooled = pooled_statistics(real_distances, trimmed)
    pooled = []

    # Each locus's parameters, and its column among the loci that have them.
    sites = {
        name: posterior.groups["posterior"][name].values for name in LOCUS_SITES if spec.uses(name) or name == "rate"
    }
    column = {
        name: {locus: k for k, locus in enumerate(range(len(loci)) if name == "rate" else spec.loci_with(name))}
        for name in sites
    }

    read_rates = {
        name: own.values for name in READ_SITES if (own := posterior.groups["posterior"].get(name)) is not None
    }

    second_allele = (
        second_alleles(posterior.data, max(len(locus.samples) for locus in loci)) if spec.consensuses else np.zeros(0)
    )

    # Simulate every locus from each chosen draw, with the real data's gaps and ambiguities.
    replicated = np.zeros((chains, len(chosen), len(loci), len(STATISTICS)))
    for chain, row, again in np.ndindex(chains, len(chosen), 2):  # the pooled check needs two replicates of each draw
        if is_interrupted():
            return {}
        draw = chain * draws + chosen[row]
        distances = np.zeros_like(real_distances)
        rates = {name: own[chain, chosen[row]] for name, own in read_rates.items()}
        history = TrueHistory(posterior.species, posterior.taxa, posterior.network(draw))
        for index, (real, model) in enumerate(zip(codes, spec.loci, strict=True)):
            values = {
                name: own[chain, chosen[row], column[name][index]]
                for name, own in sites.items()
                if index in column[name]
            }
            sources = tip_of[draw, posterior.sequence_start[index] + np.array(kept[index])].tolist()
            genealogy = draw_genealogy(rng, history, sources)
            pendant = draw_pendants(rng, history, sources) + (
                second_allele[index, kept[index]] if spec.consensuses else 0
            )
            bases = draw_sequences(rng, genealogy, evolution_from(model, values), real.shape[1], None, pendant)
            replicate = _as_read(rng, (1 << bases).astype(np.uint8), unphased[index], rates)
            replicate = np.where(real & (real - 1), real, replicate)
            if not again:
                replicated[chain, row, index] = locus_statistics(replicate)
            distances[index] = species_distances(replicate, whose[index][0], whose[index][1], count)
        pooled.append([real_pooled, pooled_statistics(distances, trimmed)])

    # Lay them out as ArviZ groups.
    names = {"locus": [locus.name for locus in loci]}
    observed = np.array([locus_statistics(each) for each in codes])
    return {
        "posterior_predictive": xr.Dataset(
            {name: (("chain", "draw", "locus"), replicated[..., k]) for k, name in enumerate(STATISTICS)},
            {"chain": np.arange(chains), "draw": chosen, **names},
        ),
        "network_check": xr.Dataset(
            {
                name: (("replicate", "statistic", "species", "other"), np.array(pooled)[:, k])
                for k, name in enumerate(("observed", "replicated"))
            },
            {"statistic": list(POOLED), "species": posterior.species, "other": posterior.species},
        ),
        "observed_data": xr.Dataset({name: ("locus", observed[:, k]) for k, name in enumerate(STATISTICS)}, names),
    }
