"""The haplotypes behind unphased reads, as the moves that hold them fixed need them (see docs/reads.md).

A haplotype has a byte at each site. The low half is its set of bases, and the high half the read that follows it there. Where no
read of a mosaic does, it has no base, and pruning sums over the four.
"""

from functools import reduce
from operator import or_
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped, UInt8

from allopp_ppl.data.dataset import ANY_BASE, BASES_IN
from allopp_ppl.data.packing import Loci, ReadCounts, Reads
from allopp_ppl.model.shards import Shards
from allopp_ppl.trees.arrays import add, once
from allopp_ppl.trees.species_tree import Sites

Haplotypes = UInt8[Array, "chunk sequence site"]
ByIndividual = UInt8[Array, "chunk individual haplotype site"]

# What a consensus shows at a site: nothing to weigh, what cannot be, or so many of so many bases that are there.
SHOWINGS = [(there, seen) for there in (2, 3, 4) for seen in range(1, min(there, 3) + 1)]
CERTAIN = len(SHOWINGS)
IMPOSSIBLE = CERTAIN + 1


def _showing(there: int, seen: int) -> int:
    counts = int(BASES_IN[there].sum()), int(BASES_IN[seen].sum())
    return IMPOSSIBLE if seen & ~there else SHOWINGS.index(counts) if counts in SHOWINGS else CERTAIN


SHOWING = np.array([_showing(there, seen) for there in range(16) for seen in range(16)], np.uint8)


class Chances(NamedTuple):
    """In logs."""

    showing: Float[Array, " showing"]
    stay: Float[Array, "locus individual"]  # of a mosaic's reads, from one site to the next
    switch: Float[Array, "locus individual"]  # to any one other arrangement on its haplotypes


def chances_of(sites: Sites, arrangements: Float[Array, "locus individual"]) -> Chances:
    """Each base is missed independently, but one at least is seen. At a switch all arrangements are alike, the old one too."""
    missed = sites.get("missed_rate", jnp.asarray(0.5))
    there, seen = np.transpose(SHOWINGS)
    showing = (there - seen) * jnp.log(missed) + seen * jnp.log1p(-missed) - jnp.log1p(-(missed**there))
    rate = sites.get("switch_rate", jnp.zeros(0))
    rate = jnp.pad(rate, (0, arrangements.shape[1] - len(rate)), constant_values=0.5)[None, :]
    stay = jnp.log1p(-rate * (1 - 1 / arrangements))
    return Chances(jnp.concatenate([showing, jnp.array([0.0, -jnp.inf])]), stay, jnp.log(rate / arrangements))


def log_reading(sites: Sites, counts: ReadCounts) -> Float[Array, ""]:
    """The chance of the reads given the haplotypes, without the constant for a mosaic's first arrangement."""
    chances = chances_of(sites, counts.arrangements)
    of_mosaics = counts.stays * chances.stay + counts.switches * chances.switch
    return (counts.showings * chances.showing[:CERTAIN]).sum() + of_mosaics.sum()


def rows_at(
    haplotypes: UInt8[Array, "chunk row site"], index: Int[Array, "chunk ..."]
) -> UInt8[Array, "chunk ... site"]:
    return jax.vmap(lambda rows, own: rows[own])(haplotypes, jnp.maximum(index, 0))


def by_individual(reads: Reads, haplotypes: Haplotypes) -> ByIndividual:
    """A haplotype that an individual lacks is all 0."""
    rows = reads.rows[reads.locus]
    return once(jnp.where((rows >= 0)[..., None], rows_at(haplotypes, rows), np.uint8(0)))


def is_site(reads: Reads) -> Bool[Array, "chunk site"]:
    return jnp.arange(reads.consensus.shape[-1])[None, :] < reads.sites[:, None]


def chunks_by_locus(reads: Reads) -> Int[Array, "locus place"]:
    """Where a locus has no more, the index is out of bounds."""
    counts = reads.has_chunk.sum(1)
    index = (jnp.cumsum(counts) - counts)[:, None] + jnp.arange(reads.has_chunk.shape[1])[None, :]
    return jnp.where(reads.has_chunk, index, len(reads.locus))


def by_locus(reads: Reads, values: Shaped[Array, "chunk ..."]) -> Shaped[Array, "locus ..."]:
    """Summed."""
    return values.at[chunks_by_locus(reads)].get(mode="fill", fill_value=0).sum(1)


def showings(reads: Reads, own: ByIndividual) -> UInt8[Array, "chunk individual site"]:
    there = reduce(or_, jnp.unstack(own, axis=2))
    return once(jnp.asarray(SHOWING)[(there << 4) | reads.consensus])


def switches(reads: Reads, before: ByIndividual, after: ByIndividual) -> Bool[Array, "chunk individual site"]:
    """Whether the reads' arrangement at a site of `after` differs from that at the site before it in `before`."""
    previous = jnp.concatenate([jnp.roll(before[..., -1:], 1, 0), before[..., :-1]], -1)
    changed = reduce(or_, jnp.unstack(previous ^ after, axis=2)) >> 4 > 0
    goes_on = jnp.diff(reads.locus, prepend=-1) == 0
    has_previous = is_site(reads) & (goes_on[:, None] | (jnp.arange(before.shape[-1]) > 0)[None, :])
    return once(changed & has_previous[:, None, :])


def read_counts(shards: Shards, reads: Reads, haplotypes: Haplotypes) -> ReadCounts:
    own = by_individual(reads, haplotypes)
    shown = showings(reads, own)
    switched = by_locus(reads, switches(reads, own, own).sum(2, dtype=jnp.int32))
    stayed = jnp.maximum(by_locus(reads, reads.sites) - 1, 0)[:, None] - switched
    counts = jnp.stack([(shown == kind).sum(dtype=jnp.int32) for kind in range(CERTAIN)])
    return ReadCounts(shards.total(counts), *shards.whole((stayed, switched, reads.arrangements)))


def own_chunks(shards: Shards, loci: Loci, haplotypes: Haplotypes | None) -> Haplotypes | None:
    """As `Shards.own` is for arrays over the loci."""
    if shards.count == 1 or haplotypes is None or loci.reads is None:
        return haplotypes
    return haplotypes[jnp.maximum(loci.reads.number, 0)]


def all_chunks(shards: Shards, loci: Loci, own: Haplotypes | None, before: Haplotypes | None) -> Haplotypes | None:
    """The inverse of `own_chunks`. Padding stays as it was `before`."""
    if shards.count == 1 or own is None or before is None or loci.reads is None:
        return own
    number = jnp.where(loci.reads.number < 0, len(before), loci.reads.number)
    gathered = shards.total(jnp.zeros_like(before).at[number].set(own, mode="drop"))
    return jnp.where(gathered > 0, gathered, before)


def _compressed(loci: Loci, reads: Reads, codes: Haplotypes) -> Loci:
    """Equal columns are found through a table of their hashes, since a sort is slow. A clash there only leaves some apart."""
    room, n, width = loci.codes.shape
    is_real = is_site(reads)
    size = is_real.size
    site = jnp.arange(size, dtype=jnp.int32).reshape(is_real.shape)
    factors = np.random.default_rng(0).integers(2**64, size=n + 1, dtype=np.uint64)
    digest = add(codes[:, row].astype(jnp.uint64) * factors[row] for row in range(n))
    digest = once(digest + reads.locus.astype(jnp.uint64)[:, None] * factors[n])
    bucket = jnp.where(is_real, (digest >> 32) * size >> 32, size).astype(jnp.int32)
    earliest = jnp.full(size + 1, size, jnp.int32).at[bucket].min(site, mode="promise_in_bounds")[bucket]
    earliest = once(jnp.where(digest.reshape(-1)[earliest] == digest, earliest, site))

    # Each locus gets as many chunks as its patterns fill.
    is_pattern = (earliest == site) & is_real
    rank = jax.lax.associative_scan(jnp.add, is_pattern.astype(jnp.int32), axis=1)
    patterns = by_locus(reads, rank[:, -1])
    chunks = -(-patterns // width)
    end = jnp.cumsum(chunks)
    offset = (
        ((end - chunks) * width - jnp.cumsum(patterns) + patterns)[reads.locus] + jnp.cumsum(rank[:, -1]) - rank[:, -1]
    )
    slot = once(jnp.where(is_real, (offset[:, None] + rank - 1).reshape(-1)[earliest], room * width).astype(jnp.int32))

    weights = jnp.zeros(room * width).at[slot].add(1.0, mode="drop")
    source = jnp.full(room * width, size, jnp.int32).at[slot].set(earliest, mode="drop")
    columns = codes.swapaxes(1, 2).reshape(-1, n).at[source].get(mode="fill", fill_value=ANY_BASE)
    owner = jnp.searchsorted(end, jnp.arange(room), side="right").astype(int) % len(end)
    codes = columns.reshape(room, width, n).swapaxes(1, 2)
    return loci._replace(codes=codes, weights=weights.reshape(room, width), locus=owner, chunks=end[-1].astype(int))


def phased(shards: Shards, loci: Loci, haplotypes: Haplotypes, compresses: bool) -> Loci:
    """The loci, with these haplotypes as their sequences. A batch prunes all chunks anyway, and gains nothing by patterns."""
    reads = loci.reads
    assert reads is not None
    codes = haplotypes & ANY_BASE
    loci = _compressed(loci, reads, codes) if compresses else loci._replace(codes=codes)
    columns = loci.columns and loci.columns._replace(codes=codes)
    return once(loci._replace(columns=columns, read_counts=read_counts(shards, reads, haplotypes)))
