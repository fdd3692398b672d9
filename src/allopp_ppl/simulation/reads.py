"""What a pipeline makes of an individual's haplotypes, as the model has it."""

import numpy as np
from jaxtyping import Int, UInt8

from allopp_ppl.data.dataset import BASES_IN


def draw_consensus(
    rng: np.random.Generator, codes: UInt8[np.ndarray, "haplotype site"], missed: float
) -> UInt8[np.ndarray, " site"]:
    """Each base is missed by chance, but never all at a site."""
    there = np.bitwise_or.reduce(codes)
    seen = there.copy()
    waiting = np.flatnonzero(BASES_IN[there].sum(1) > 1)
    while len(waiting):
        seen[waiting] = there[waiting] & ((rng.random((len(waiting), 4)) >= missed) @ (1 << np.arange(4)))
        waiting = waiting[seen[waiting] == 0]
    return seen


def draw_paths(rng: np.random.Generator, haplotypes: int, sites: int, switch: float) -> Int[np.ndarray, "read site"]:
    """The haplotype that each read of a mosaic follows. Where there are fewer reads, they are the first rows."""
    stretch = np.cumsum(rng.random(sites) < switch)
    return rng.permuted(np.tile(np.arange(haplotypes), (stretch[-1] + 1, 1)), axis=1)[stretch].T


def draw_mosaics(
    rng: np.random.Generator, codes: UInt8[np.ndarray, "haplotype site"], switch: float
) -> UInt8[np.ndarray, "read site"]:
    return np.take_along_axis(codes, draw_paths(rng, len(codes), codes.shape[1], switch), 0)


def split_at_random(
    rng: np.random.Generator, consensus: UInt8[np.ndarray, " site"], rows: int
) -> UInt8[np.ndarray, "row site"]:
    """Sequences of single bases that make up a consensus, in no phase. A site with more bases than rows keeps its code."""
    bases = BASES_IN[consensus]
    count = bases.sum(1)
    place = (np.arange(rows)[:, None] + rng.integers(12, size=len(consensus))[None, :]) % count[None, :]
    base = (bases.cumsum(1)[None] > place[:, :, None]).argmax(2)
    return np.where(count <= min(rows, 3), 1 << base, consensus).astype(np.uint8)
