"""First haplotypes for unphased reads: each individual's parents are found among the diploids, and its reads are dealt out to them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, UInt8

from allopp_ppl.data.dataset import ANY_BASE, BASES_IN, CONSENSUS, UNREAD, Dataset, Locus, decode
from allopp_ppl.data.packing import NO_READ, Reads, in_chunks
from allopp_ppl.data.reads.panel import Panel

SWITCH_RATE = 1e-3  # where no site tells
MISSED_RATE = 0.01


class Guess(NamedTuple):
    haplotypes: UInt8[np.ndarray, "chunk sequence site"]
    data: Dataset  # with those as its sequences
    rates: dict[str, np.ndarray]


def _of_consensus(seen: UInt8[np.ndarray, " site"], liking: Float[np.ndarray, "haplotype site 4"]) -> np.ndarray:
    """Each haplotype takes the base that it likes best. A base that none took then goes to the one that loses least by it."""
    site = np.arange(len(seen))
    base = np.where(BASES_IN[seen][None], liking, -np.inf).argmax(2)
    for wanted in range(4):
        is_spare = (base[:, None] == base[None, :]).sum(1) > 1
        gain = np.where(
            is_spare, liking[:, :, wanted] - np.take_along_axis(liking, base[:, :, None], 2)[..., 0], -np.inf
        )
        lacks = BASES_IN[seen, wanted] & (base != wanted).all(0)
        base[gain.argmax(0)[lacks], site[lacks]] = wanted
    return 1 << base


def _of_mosaic(reads: UInt8[np.ndarray, "read site"], chance: Float[np.ndarray, "read site haplotype"]) -> np.ndarray:
    """Each read in turn takes the likeliest haplotype that is still free."""
    held = np.full(chance.shape[:0:-1], NO_READ << 4 | ANY_BASE, np.uint8)
    is_free = np.ones(chance.shape[1:], bool)
    site = np.arange(reads.shape[1])
    for number, (read, own) in enumerate(zip(reads, chance, strict=True)):
        chosen = np.where(is_free, own, -1).argmax(1)
        held[chosen, site] = number << 4 | read
        is_free[site, chosen] = False
    return held


def guess_haplotypes(rng: np.random.Generator, data: Dataset, reads: Reads, sequences: int) -> Guess:
    panel = Panel(data)
    held = [locus.codes() for locus in data.loci]
    # Ties are broken alike in all individuals, so that relatives agree on the sites that no diploid shares.
    noise = rng.uniform(0, 0.2, (reads.rows.shape[2], len(panel.position), 4))
    switch_rates = []

    for number, (who, reading) in enumerate(data.unphased.items()):
        parents = panel.parents(rng, who, reading == CONSENSUS)
        paintings = [] if reading == CONSENSUS else [panel.paint(read, parents) for read in panel.reads_of(who)]
        switch_rates += [np.nan_to_num(paintings[0].switch_rate, nan=SWITCH_RATE)] if paintings else []
        for index, locus in enumerate(data.loci):
            if not len(rows := reads.rows[index, number][reads.rows[index, number] >= 0]):
                continue
            own = slice(*panel.start[index : index + 2])
            position = panel.position[own]
            parent = np.arange(len(rows)) % len(parents)
            if reading == CONSENSUS:
                held[index][rows] = held[index][rows[0]]
                seen = reads.consensus[reads.locus == index, number].ravel()[position]
                liking = np.log(panel.profiles[parents[parent], own]) + noise[: len(rows), own]
                held[index][rows[:, None], position[seen > 0]] = _of_consensus(seen, liking)[:, seen > 0]
            else:
                nearest = np.maximum(np.searchsorted(position, np.arange(locus.sites), "right") - 1, 0)
                count = sum(locus.rows[row][2] != UNREAD for row in rows)
                even = np.ones((1, len(parents)))  # serves a locus with no variable site
                chance = np.array(
                    [np.vstack([each.chance[own], even])[nearest][:, parent] for each in paintings[:count]]
                )
                held[index][rows] = _of_mosaic(held[index][rows[:count]], chance)

    loci = (
        Locus(locus.name, locus.samples, decode(own & ANY_BASE)) for own, locus in zip(held, data.loci, strict=True)
    )
    rates = {"switch_rate": np.array(switch_rates)} if switch_rates else {}
    rates |= {"missed_rate": np.array(MISSED_RATE)} if CONSENSUS in data.unphased.values() else {}
    return Guess(in_chunks(held, sequences, reads.consensus.shape[2]).codes, replace(data, loci=tuple(loci)), rates)
