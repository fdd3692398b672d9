"""A data set packed into arrays of fixed shape. Nothing here imports JAX."""

from math import perm
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, UInt8

from allopp_ppl.data.dataset import ANY_BASE, BASES_IN, CONSENSUS, MOSAIC, PHASED, Dataset, Locus, encode
from allopp_ppl.trees.taxa import species_order

CHUNK_WIDTHS = (16, 32, 48, 64, 96, 128)
GPU_WIDTHS = (32, 64, 128)  # whole warps, and powers of two
CHUNK_OVERHEAD = 32  # the fixed cost of pruning one chunk, in site patterns


SITES_A_CHUNK = 128  # of ancestral bases: at most 255, as their changes are counted in bytes
NO_READ = 15  # in place of the number of a mosaic's read


class Columns(NamedTuple):
    """Every site by itself, as the draw of ancestral bases needs them."""

    codes: UInt8[Any, "chunk sequence site"]
    locus: Int[Any, " chunk"]
    chunks: Int[Any, ""]


class Changes(NamedTuple):
    """Counts of what becomes of the ancestral bases. Branches are numbered as in `pruning`."""

    kinds: Float[Any, "kind category branch locus"]  # in the order of `ancestral.kinds_of`
    arrivals: Float[Any, "locus 4"]  # of each base, by a change or at the root


class Reads(NamedTuple):
    """Of the unphased individuals, in the order of `Dataset.unphased`. The chunks are those of `Columns`."""

    rows: Int[Any, "locus individual haplotype"]  # -1 for padding
    arrangements: Float[Any, "locus individual"]  # of a mosaic's reads on its haplotypes
    has_chunk: Bool[Any, "locus place"]
    consensus: UInt8[Any, "chunk individual site"]  # the bases that were seen, or 0 where they leave nothing to infer
    sites: Int[Any, " chunk"]  # that are real
    number: Int[Any, " chunk"]  # among those of all devices; -1 for padding
    locus: Int[Any, " chunk"]


class ReadCounts(NamedTuple):
    """All that the chance of the reads depends on, over all devices."""

    showings: Int[Any, " showing"]  # in the order of `phases.SHOWINGS`
    stays: Int[Any, "locus individual"]
    switches: Int[Any, "locus individual"]
    arrangements: Float[Any, "locus individual"]


class Choice(NamedTuple):
    """The present haplotypes, and another phase that each site may take."""

    haplotypes: UInt8[Any, "2 chunk sequence site"]
    showings: UInt8[Any, "2 chunk individual site"]
    switches: Int[Any, "chunk individual site"]  # those gained where a site chooses otherwise than the one before
    log_odds: Float[Any, "chunk site"] | None = None  # of the other phase, by the consensuses
    log_bond: Float[Any, "chunk site"] | None = None  # of choosing otherwise than the site before, by the mosaics
    who: Any = None  # the individual for whose sake it was made
    loose: Any = None  # at each locus, one of its rows that changes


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
    reads: Reads | None = None  # if given, the codes are only room, which `phases.phased` fills
    read_counts: ReadCounts | None = None  # once it has
    choice: Choice | None = None  # if given, the likelihood is summed over it


class Packing(NamedTuple):
    width: int
    chunks: int
    sequences: int


def _round_up(count: int) -> int:
    """The next of 4, 5, 6, 7, 8, 10, 12, 14, 16, 20, ..., so that similar data share one compiled sampler."""
    step = 1 << max(count.bit_length() - 3, 0)
    return max(4, -(-count // step) * step)


def _columns(data: Dataset, locus: Locus) -> tuple[np.ndarray, np.ndarray]:
    """With their weights. Phases can make a pattern of every site."""
    return (locus.codes(), np.ones(locus.sites)) if data.unphased else (locus.patterns, locus.weights)


def reads_of(data: Dataset, haplotypes: int = 0, width: int = SITES_A_CHUNK) -> Reads:
    """With room for at least so many `haplotypes` in an individual."""
    most = max(haplotypes, *(len(locus.rows_of(who)) for locus in data.loci for who in data.unphased))
    shape = len(data.loci), len(data.unphased)
    rows = np.full((*shape, most), -1)
    arrangements = np.ones(shape)
    consensus = [np.zeros((shape[1], locus.sites), np.uint8) for locus in data.loci]
    for index, locus in enumerate(data.loci):
        for number, who in enumerate(data.unphased):
            own = locus.rows_of(who)
            readings = [locus.rows[row][2] for row in own]
            if PHASED not in readings:
                rows[index, number, : len(own)] = own
                arrangements[index, number] = perm(len(own), readings.count(MOSAIC))
            if CONSENSUS in readings:  # a code for more bases than it has haplotypes is a doubt, as N is
                (seen,) = encode((locus.sequences[own[0]],))
                consensus[index][number] = seen * (BASES_IN[seen].sum(1) <= min(len(own), 3))
    chunked = in_chunks(consensus, shape[1], width, 0)
    sites = in_chunks([np.ones((1, locus.sites), np.uint8) for locus in data.loci], 1, width, 0).codes.sum((1, 2), int)
    counts = np.bincount(chunked.locus[: chunked.chunks])
    has_chunk = np.arange(_round_up(int(counts.max())))[None, :] < counts[:, None]
    return Reads(
        rows,
        arrangements,
        has_chunk,
        chunked.codes,
        sites,
        np.where(sites > 0, np.arange(len(sites)), -1),
        chunked.locus,
    )


def packing_for(data: Dataset, widths: tuple[int, ...] = CHUNK_WIDTHS) -> Packing:
    patterns = np.array([len(locus.weights) for locus in data.loci])
    width = min(widths, key=lambda width: (-(-patterns // width)).sum() * (width + CHUNK_OVERHEAD))
    chunks = sum(-(-len(_columns(data, locus)[1]) // width) for locus in data.loci)
    sequences = max(len(locus.samples) for locus in data.loci)
    return Packing(width, _round_up(chunks), sequences)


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
        columns, counts = _columns(data, locus)
        for start in range(0, len(counts), width):
            part = columns[:, start : start + width]
            codes[chunk, : part.shape[0], : part.shape[1]] = part
            weights[chunk, : part.shape[1]] = counts[start : start + width]
            owner[chunk] = index
            chunk += 1
    reads = reads_of(data) if data.unphased else None
    return Loci(codes, weights, owner, np.array(chunk), individual, _species(data, sequences), reads=reads)


def without_sequences(loci: Loci) -> Loci:
    """The same shapes with a log likelihood of 0, so that the compiled sampler also samples the prior."""
    columns = loci.columns and loci.columns._replace(chunks=np.array(0))
    reads = loci.reads and loci.reads._replace(consensus=0 * loci.reads.consensus, sites=0 * loci.reads.sites)
    return loci._replace(
        codes=np.full_like(loci.codes, ANY_BASE),
        weights=0 * loci.weights,
        chunks=np.array(0),
        columns=columns,
        reads=reads,
    )


def in_chunks(by_locus: list[UInt8[np.ndarray, "row site"]], rows: int, width: int, blank: int = ANY_BASE) -> Columns:
    parts = [
        (index, columns[:, start : start + width])
        for index, columns in enumerate(by_locus)
        for start in range(0, columns.shape[1], width)
    ]
    codes = np.full((_round_up(len(parts)), rows, width), blank, np.uint8)
    owner = np.zeros(_round_up(len(parts)), int)
    for chunk, (index, part) in enumerate(parts):
        codes[chunk, : part.shape[0], : part.shape[1]] = part
        owner[chunk] = index
    return Columns(codes, owner, np.array(len(parts)))


def columns_of(data: Dataset, sequences: int, width: int = SITES_A_CHUNK) -> Columns:
    return in_chunks([np.repeat(locus.patterns, locus.weights.astype(int), 1) for locus in data.loci], sequences, width)


def _species(data: Dataset, sequences: int) -> Int[np.ndarray, "locus sequence"]:
    number = {name: index for index, name in enumerate(species_order(data.subgenomes))}
    species = np.zeros((len(data.loci), sequences), int)
    for index, locus in enumerate(data.loci):
        species[index, : len(locus.samples)] = [number[sample.species] for sample in locus.samples]
    return species


def path_chunks(data: Dataset, packing: Packing) -> int:
    """Room for the chunks of the longest locus."""
    most = max(-(-len(_columns(data, locus)[1]) // packing.width) for locus in data.loci)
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
        padded = np.pad(values, ((0, -len(values) % shards), *[(0, 0)] * (values.ndim - 1)), constant_values=empty)
        return padded.reshape(-1, shards, *values.shape[1:]).swapaxes(0, 1)

    codes, weights, owner, counts = _dealt_chunks(shards, loci.locus, loci.chunks, loci.codes, loci.weights)
    is_used = (np.arange(owner.shape[1]) < counts[:, None])[:, :, None]
    columns = loci.columns and Columns(*_dealt_chunks(shards, *loci.columns[1:], loci.columns.codes))
    if reads := loci.reads:
        *by_chunk, own, used = _dealt_chunks(shards, reads.locus, reads.number.max() + 1, *reads[3:6])
        is_real = np.arange(own.shape[1]) < used[:, None]
        consensus, sites, number = by_chunk
        by_chunk = [consensus * is_real[:, :, None, None], sites * is_real, np.where(is_real, number, -1), own]
        reads = Reads._make([*map(by_locus, reads[:3], (-1, 1, 0)), *by_chunk])
    return Loci(
        codes,
        weights * is_used,
        owner,
        counts,
        by_locus(loci.individual, -1),
        by_locus(loci.species, 0),
        columns,
        reads=reads,
    )
