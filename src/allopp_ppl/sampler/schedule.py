"""The moves by name, and the order in which a sweep makes them."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from allopp_ppl.model.spec import ModelSpec
from allopp_ppl.moves.flip import ALLELE, GENE_CLADE, INDIVIDUAL, SPECIES_CLADE
from allopp_ppl.moves.recoalesce import ANYWHERE, FROM_LEGS, NEXT_DOOR
from allopp_ppl.moves.respond import CARRY, GIVE_WAY, REATTACH, REDRAW, STILL, TRADE

FLIP, SHIFT, REARRANGE, RECOALESCE, HMC, GLIDE = range(6)
HEIGHT, THETA, ALL_THETAS, ALL_HEIGHTS, TRADE_OFF, RIDGE, HYBRIDIZATION = range(7)
HOP, SLIDE, LEAP, JUMP = range(4)
REACH = np.array([[0.0, 0.35, 0.0], [0.7, 0.1, 1.0], [1.5, 0.6, 0.0], [0.0, 0.0, 0.0]])  # the fields of `Reach`
PROGRAM_LENGTH = 512


class Move(NamedTuple):
    family: int
    variant: int = 0
    response: int = STILL


MOVES = {
    "recoalesce": Move(RECOALESCE, ANYWHERE),
    "recoalesce in legs": Move(RECOALESCE, FROM_LEGS),
    "exchange": Move(RECOALESCE, NEXT_DOOR),
    "hmc": Move(HMC),
    "glide": Move(GLIDE),
    "flip individual": Move(FLIP, INDIVIDUAL),
    "flip individual, trade": Move(FLIP, INDIVIDUAL, TRADE),
    "flip individual, redraw": Move(FLIP, INDIVIDUAL, REDRAW),
    "flip gene clade": Move(FLIP, GENE_CLADE),
    "flip gene clade, carry": Move(FLIP, GENE_CLADE, CARRY),
    "flip species clade": Move(FLIP, SPECIES_CLADE),
    "flip species clade, carry": Move(FLIP, SPECIES_CLADE, CARRY),
    "flip species clade, redraw": Move(FLIP, SPECIES_CLADE, REDRAW),
    "flip allele": Move(FLIP, ALLELE),
    "flip allele, redraw": Move(FLIP, ALLELE, REDRAW),
    "height": Move(SHIFT, HEIGHT),
    "theta": Move(SHIFT, THETA),
    "ridge": Move(SHIFT, RIDGE),
    "all heights": Move(SHIFT, ALL_HEIGHTS),
    "all heights, carry": Move(SHIFT, ALL_HEIGHTS, CARRY),
    "height, carry": Move(SHIFT, HEIGHT, CARRY),
    "theta, carry": Move(SHIFT, THETA, CARRY),
    "all thetas, carry": Move(SHIFT, ALL_THETAS, CARRY),
    "heights for thetas, carry": Move(SHIFT, TRADE_OFF, CARRY),
    "ridge, carry": Move(SHIFT, RIDGE, CARRY),
    "height, give way": Move(SHIFT, HEIGHT, GIVE_WAY),
    "ridge, give way": Move(SHIFT, RIDGE, GIVE_WAY),
    "hybridization": Move(SHIFT, HYBRIDIZATION),
    "hybridization, carry": Move(SHIFT, HYBRIDIZATION, CARRY),
    "hop": Move(REARRANGE, HOP),
    "hop, reattach": Move(REARRANGE, HOP, REATTACH),
    "slide": Move(REARRANGE, SLIDE),
    "slide, carry": Move(REARRANGE, SLIDE, CARRY),
    "leap, redraw": Move(REARRANGE, LEAP, REDRAW),
    "split or merge": Move(REARRANGE, JUMP),
    "split or merge, carry": Move(REARRANGE, JUMP, CARRY),
}


class Schedule(NamedTuple):
    """It is data, not code, so one compiled sweep serves any schedule."""

    program: Int[Any, " step"]  # places in `MOVES`
    length: Int[Any, ""]
    recoalescences: Int[Any, ""]  # for each turn of the family `RECOALESCE`
    leapfrog_steps: Int[Any, ""]
    glide_steps: Int[Any, ""]


def schedule_of(counts: dict[str, int], recoalescences: int, leapfrog_steps: int, glide_steps: int = 4) -> Schedule:
    """Spread each move's turns evenly over the sweep."""
    turns = sorted(
        ((turn + 0.5) / count, list(MOVES).index(name)) for name, count in counts.items() for turn in range(count)
    )
    program = np.zeros(PROGRAM_LENGTH, int)
    program[: len(turns)] = [move for _, move in turns]
    return Schedule(program, np.array(len(turns)), *map(np.array, (recoalescences, leapfrog_steps, glide_steps)))


def _between(low: int, value: float, high: int) -> int:
    return min(max(low, round(value)), high)


def default_schedule(spec: ModelSpec, sequences: int) -> Schedule:
    taxa, loci = spec.taxa, len(spec.loci)
    size = _between(1, taxa.tips / 6, 10)  # larger species histories need more turns
    # HMC is enough for the heights and θ until many coalescences to a branch hem them in.
    hemmed = loci * sequences / taxa.tips
    shifts = _between(1, size * min(hemmed / 12, 2), 20)
    walks = max(1, shifts // 2) if spec.glides else shifts  # a glide does the work of most walks
    scales = _between(0, 4 / loci, 4)  # a few loci leave the overall scales open
    breadth = 1 + (taxa.tips > 24)  # in a large family, phasings and gene trees are what holds the legs in place
    flips = _between(1, sequences / 16, 6) * breadth * (taxa.polyploids > 0)
    rearrangements = size * (2 if loci <= 6 else 1)
    recoalescences = max(2, round(sequences / 5), round(8 / loci))
    glides = spec.glides * (1 + (loci >= 100))
    counts = {
        "recoalesce": 2 * breadth,
        # The next glide gets no further than the last until the coalescences in the legs have been drawn anew.
        "recoalesce in legs": glides * _between(1, min(loci / 8, 16) / recoalescences, 8) * taxa.is_network,
        "exchange": (1 + (sequences > 8)) * breadth**2,
        "hmc": 1,
        "glide": glides,
        **{
            name: flips
            for name, move in MOVES.items()
            if move.family == FLIP and (spec.alleles or move.variant != ALLELE)
        },
        "height": shifts,
        "theta": 2 * walks,
        "ridge": walks,
        "height, carry": max(1, walks // 2),
        "theta, carry": walks,
        "ridge, carry": 2 * walks,
        "height, give way": shifts * (hemmed > 6),
        "ridge, give way": walks * (hemmed > 6),
        "hybridization": _between(1, hemmed / 2, 6 if spec.glides else 16) * taxa.is_network,
        "hybridization, carry": _between(0, hemmed / 12, 2 - spec.glides) * taxa.is_network,
        "all heights": scales,
        "all heights, carry": scales // 2,
        "all thetas, carry": max(1, scales),
        "heights for thetas, carry": scales,
        **{name: rearrangements for name, move in MOVES.items() if move.family == REARRANGE and move.variant != JUMP},
    }
    if spec.infer_hybridizations:
        counts |= {"split or merge": rearrangements, "split or merge, carry": rearrangements}
    return schedule_of(counts, recoalescences, 6, 12)
