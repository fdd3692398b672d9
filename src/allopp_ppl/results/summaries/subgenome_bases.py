"""The inferred sequence of each subgenome of an unphased individual.

Haplotypes are too large to keep with every draw. So some further sweeps are made when a run ends, and tallied in the group
`haplotypes`, locus by locus and individual by individual.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float, Int, UInt8

from allopp_ppl.data.dataset import ANY_BASE, BASES_IN, MOSAIC, WHOLE, Dataset, Individual, Locus, decode, encode
from allopp_ppl.results.posterior import Posterior
from allopp_ppl.trees.taxa import Taxa, species_order

SOMETIMES = 0.2  # of the draws


class Unphased(NamedTuple):
    locus: Locus
    who: Individual
    bases: Float[np.ndarray, "subgenome site 4"]  # probabilities; what they lack of 1 is that no read shows the base
    sources: Float[np.ndarray, "read subgenome"]  # for each read of a mosaic, the share of its sites from each


def _unphased(data: Dataset) -> Iterator[tuple[int, Locus, Individual, list[int]]]:
    for index, locus in enumerate(data.loci):
        for who, rows in locus.rows_by_individual.items():
            if locus.rows[rows[0]][2] not in WHOLE:
                yield index, locus, who, rows


def _reads(locus: Locus, rows: list[int]) -> int:
    return sum(locus.rows[row][2] == MOSAIC for row in rows)


def tallied(
    taxa: Taxa,
    data: Dataset,
    haplotypes: UInt8[np.ndarray, "draw chunk sequence site"],
    tip_of: Int[np.ndarray, "draw locus sequence"],
) -> xr.Dataset:
    """`tip_of` has the subgenomes' final names."""
    species = species_order(data.subgenomes)
    start = np.cumsum([0, *(-(-locus.sites // haplotypes.shape[3]) for locus in data.loci)])
    bases = []
    sources = [np.zeros(0)]
    for index, locus, who, rows in _unphased(data):
        chunks = haplotypes[:, start[index] : start[index + 1], rows]
        held = chunks.swapaxes(1, 2).reshape(len(chunks), len(rows), -1)[:, :, : locus.sites]
        tips = np.flatnonzero(taxa.species_of_tip == species.index(who[0]))
        is_in = tip_of[:, index, rows][:, :, None] == tips[None, None, :]
        shown = BASES_IN[np.where(BASES_IN.sum(1) == 1, np.arange(16), 0)][held & ANY_BASE]
        weight = is_in / np.maximum(is_in.sum(1, keepdims=True), 1) / len(held)
        chance = np.tensordot(weight.astype(np.float32), shown.astype(np.float32), ((0, 1), (0, 1)))
        # Where no sequence differs from another, a read may follow any haplotype, and all that it sometimes follows have its base.
        codes = encode(locus.sequences)
        is_constant = BASES_IN[np.bitwise_or.reduce(codes * (codes != ANY_BASE))].sum(1) == 1
        is_filled = is_constant[None, :, None] & (chance >= SOMETIMES)
        bases.append(
            np.where(is_filled, np.maximum(is_in.any(1).mean(0)[:, None, None], chance), chance).reshape(-1, 4)
        )
        for read in range(_reads(locus, rows)):
            sources.append(np.einsum("dh,dhk->k", (held >> 4 == read).mean(2), is_in) / len(held))
    percent = (100 * np.concatenate(bases)).round().astype(np.uint8)
    return xr.Dataset(
        {"percent": (("subgenome_site", "base"), percent), "sources": ("read_subgenome", np.concatenate(sources))}
    )


def inferred(posterior: Posterior) -> Iterator[Unphased]:
    """Nothing for a run that was interrupted, or a quick one."""
    if "haplotypes" not in posterior.groups:
        return
    percent = posterior.groups["haplotypes"]["percent"].values
    sources = posterior.groups["haplotypes"]["sources"].values
    for _, locus, who, rows in _unphased(posterior.data):
        count = posterior.data.subgenomes[who[0]]
        own, percent = np.split(percent, [count * locus.sites])
        shares, sources = np.split(sources, [count * _reads(locus, rows)])
        yield Unphased(locus, who, own.reshape(count, -1, 4) / 100, shares.reshape(-1, count))


def called(bases: Float[np.ndarray, "subgenome site 4"], least: float) -> tuple[str, ...]:
    """At each site, the code for the fewest bases that together have the probability `least`."""
    order = np.argsort(-bases, 2, kind="stable")
    ranked = np.take_along_axis(bases, order, 2)
    is_needed = ranked.cumsum(2) - ranked < least - 1e-9
    return decode(((1 << order) * is_needed).sum(2))
