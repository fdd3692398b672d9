"""A data set packed into arrays of fixed shape. Nothing here imports JAX."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int, UInt8

from allopp_ppl.data.dataset import ANY_BASE, Dataset
from allopp_ppl.trees.taxa import species_order

CHUNK_WIDTHS = (16, 32, 48, 64, 96, 128)
GPU_WIDTHS = (32, 64, 128)  # whole warps, and powers of two
CHUNK_OVERHEAD = 32  # the fixed cost of pruning one chunk, in site patterns


SITES_A_CHUNK = 128  # of ancestral bases: at most 255, as their changes are counted in bytes


class Columns(NamedTuple):
    """Every site by itself, as the draw of ancestral bases needs them."""

    codes: UInt8[Any, "chunk sequence site"]
    locus: Int[Any, " chunk"]
    chunks: Int[Any, ""]


class Changes(NamedTuple):
    """Counts of what becomes of the ancestral bases. Branches are numbered as in `pruning`."""

    kinds: Float[Any, "kind category branch locus"]  # in the order of `ancestral.kinds_of`
    arrivals: Float[Any, "locus 4"]  # of each base, by a change or at the root


class Loci(NamedTuple):
    """Site patterns come in chunks of one width, so a long locus takes more chunks and pads no other."""

    codes: UInt8[Any, "chunk sequence pattern"]  # bits 0 to 3 allow A, C, G, T
    weights: Float[Any, "chunk pattern"]
    locus: Int[Any, " chunk"]
    chunks: Int[Any, ""]  # how many are in use
    individual: Int[Any, "locus sequence"]  # -1 for padding
    species: Int[Any, "locus sequence"]  # numbered as in `Taxa`; 0 for padding
    columns: Columns | None = None
    changes: Changes | None = None  # if given, the likelihood is that of the ancestral bases too


class Packing(NamedTuple):
    width: int
    chunks: int
    sequences: int


def _round_up(count: int) -> int:
    """The next of 4, 5, 6, 7, 8, 10, 12, 14, 16, 20, ..., so that similar data share one compiled sampler."""
    step = 1 << max(count.bit_length() - 3, 0)
    return max(4, -(-count // step) * step)


def packing_for(data: Dataset, widths: tuple[int, ...] = CHUNK_WIDTHS) -> Packing:
    patterns = np.array([len(locus.weights) for locus in data.loci])
    chunks = {width: int((-(-patterns // width)).sum()) for width in widths}
    width = min(widths, key=lambda width: chunks[width] * (width + CHUNK_OVERHEAD))
    sequences = max(len(locus.samples) for locus in data.loci)
    return Packing(width, _round_up(chunks[width]), sequences)


def pack(data: Dataset, packing: Packing) -> Loci:
    width, capacity, sequences = packing
    codes = np.full((capacity, sequences, width), ANY_BASE, np.uint8)
    weights = np.zeros((capacity, width))
    owner = np.zeros(capacity, int)
    individual = np.full((len(data.loci), sequences), -1)
    number = {name: index for index, name in enumerate(data.individuals)}
    chunk = 0
    for index, locus in enumerate(data.loci):
        individual[index, : len(locus.samples)] = [number[s.species, s.individual] for s in locus.samples]
        for start in range(0, len(locus.weights), width):
            part = locus.patterns[:, start : start + width]
            codes[chunk, : part.shape[0], : part.shape[1]] = part
            weights[chunk, : part.shape[1]] = locus.weights[start : start + width]
            owner[chunk] = index
            chunk += 1
    return Loci(codes, weights, owner, np.array(chunk), individual, _species(data, sequences))


def without_sequences(loci: Loci) -> Loci:
    """The same shapes with a log likelihood of 0, so that the compiled sampler also samples the prior."""
    columns = loci.columns and loci.columns._replace(chunks=np.array(0))
    return loci._replace(
        codes=np.full_like(loci.codes, ANY_BASE), weights=0 * loci.weights, chunks=np.array(0), columns=columns
    )


def columns_of(data: Dataset, sequences: int, width: int = SITES_A_CHUNK) -> Columns:
    parts = [
        (index, columns[:, start : start + width])
        for index, locus in enumerate(data.loci)
        for columns in [np.repeat(locus.patterns, locus.weights.astype(int), 1)]
        for start in range(0, columns.shape[1], width)
    ]
    codes = np.full((_round_up(len(parts)), sequences, width), ANY_BASE, np.uint8)
    owner = np.zeros(_round_up(len(parts)), int)
    for chunk, (index, part) in enumerate(parts):
        codes[chunk, : part.shape[0], : part.shape[1]] = part
        owner[chunk] = index
    return Columns(codes, owner, np.array(len(parts)))


def _species(data: Dataset, sequences: int) -> Int[np.ndarray, "locus sequence"]:
    number = {name: index for index, name in enumerate(species_order(data.subgenomes))}
    species = np.zeros((len(data.loci), sequences), int)
    for index, locus in enumerate(data.loci):
        species[index, : len(locus.samples)] = [number[sample.species] for sample in locus.samples]
    return species


def path_chunks(data: Dataset, packing: Packing) -> int:
    """Room for the chunks of the longest locus."""
    most = max(-(-len(locus.weights) // packing.width) for locus in data.loci)
    return _round_up(most)


def _dealt_chunks(shards: int, owner: np.ndarray, count: np.ndarray, *arrays: np.ndarray) -> tuple[np.ndarray, ...]:
    """The arrays over the chunks, their owners and their number, for each shard. Unused chunks are copies of the first."""
    own = [np.flatnonzero(owner[:count] % shards == shard) for shard in range(shards)]
    counts = np.array([len(chunks) for chunks in own])
    index = np.stack([np.pad(chunks, (0, _round_up(int(counts.max())) - len(chunks))) for chunks in own])
    return *(array[index] for array in arrays), owner[index] // shards, counts


def dealt(loci: Loci, shards: int) -> Loci:
    """With a leading axis over the shards: locus i goes to shard i mod `shards`, and empty loci fill the last round."""

    def by_locus(values: np.ndarray, empty: int) -> np.ndarray:
        padded = np.pad(values, ((0, -len(values) % shards), (0, 0)), constant_values=empty)
        return padded.reshape(-1, shards, values.shape[1]).swapaxes(0, 1)

    codes, weights, owner, counts = _dealt_chunks(shards, loci.locus, loci.chunks, loci.codes, loci.weights)
    is_used = (np.arange(owner.shape[1]) < counts[:, None])[:, :, None]
    columns = loci.columns and Columns(*_dealt_chunks(shards, *loci.columns[1:], loci.columns.codes))
    return Loci(
        codes, weights * is_used, owner, counts, by_locus(loci.individual, -1), by_locus(loci.species, 0), columns
    )
