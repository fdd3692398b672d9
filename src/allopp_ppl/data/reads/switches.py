"""Do a polyploid's copies switch from one subgenome to another along a locus?

Where two copies differ, the other sequences side with one or the other. Sites evolve independently under the model, whatever
the history, so neighbouring sites then agree no more than distant ones. Along a mosaic they do."""

from collections import defaultdict
from itertools import pairwise
from typing import Any

import numpy as np
from jaxtyping import Float, UInt8

from allopp_ppl.data.dataset import PHASED, Dataset, encode

AGREEMENT = "agreement of neighbouring sites"
FEWEST_SITES = 6
NEAREST = 3  # closer sites may have changed in one event
# Recombination and misalignment make neighbours agree in any real pair of sequences, so diploids set the baseline.
LEAST_EXCESS = 0.1
LEAST_Z = 4.0


def _agreement(
    pair: UInt8[np.ndarray, "2 site"], others: UInt8[np.ndarray, "sequence site"]
) -> Float[np.ndarray, " 2"]:
    """The number of sites, and that times the excess of their lag-1 autocorrelation over a random order's."""
    sites = np.flatnonzero((pair[0] != pair[1]) & ((pair & (pair - 1)) == 0).all(0))
    sites = sites[np.diff(sites, prepend=-NEAREST) >= NEAREST]
    side = (others[:, sites] == pair[0, sites]).astype(float) - (others[:, sites] == pair[1, sites])
    # What all the others share at a site tells only which copy has changed. The phase lies in how they differ.
    side = side[:, (side > 0).any(0) & (side < 0).any(0)]
    known = side != 0
    count = side.shape[1]
    for axis in (0, 1):
        side = known * (side - side.sum(axis, keepdims=True) / np.maximum(known.sum(axis, keepdims=True), 1))
    if count < FEWEST_SITES or np.allclose(side, 0):
        return np.zeros(2)
    score = np.linalg.svd(side, full_matrices=False)[2][0]  # the first principal component ignores the sites' order
    return count * np.array([1.0, score[1:] @ score[:-1] + 1 / count])


def phase_switches(data: Dataset) -> list[dict[str, Any]]:
    """A misfit for each polyploid whose copies are mosaics, but are read as phased.

    Its ratio is of the odds that neighbouring sites agree."""
    totals: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(2))
    of_diploids = np.zeros(2)
    for locus in data.loci:
        codes = encode(locus.sequences)
        species = np.array([sample.species for sample in locus.samples])
        is_diploid = np.array([data.subgenomes[name] == 1 for name in species])
        copies = defaultdict(list)
        for k in np.flatnonzero(~is_diploid):
            if locus.rows[k][2] == PHASED:
                copies[locus.samples[k].species, locus.samples[k].individual].append(k)
        for (name, _), own in copies.items():
            totals[name] += sum(_agreement(codes[list(pair)], codes[is_diploid]) for pair in pairwise(own))
        for pair in pairwise(np.flatnonzero(is_diploid)):
            if species[pair[0]] != species[pair[1]]:
                of_diploids += _agreement(codes[list(pair)], codes[is_diploid & ~np.isin(species, species[list(pair)])])

    control, total = of_diploids
    baseline = max(total / control, 0.0) if control else 0.0
    rows = []
    for name, (sites, total) in totals.items():
        excess = min(total / sites - baseline, 0.99) if sites else 0.0
        if excess > LEAST_EXCESS and (z := excess / (1 / sites + (1 / control if control else 0)) ** 0.5) > LEAST_Z:
            ratio = (1 + excess) / (1 - excess)
            rows.append({"species": [name], "statistic": AGREEMENT, "ratio": float(ratio), "z": float(z)})
    return rows
