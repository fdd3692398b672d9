"""The order in which a sweep makes its moves."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from allopp_ppl.data.packing import Loci
from allopp_ppl.model.joint import Model
from allopp_ppl.moves.catalogue import MOVES
from allopp_ppl.moves.workload import Effort, Workload

PROGRAM_LENGTH = 768  # more than the turns of all moves on the largest data


class Schedule(NamedTuple):
    """It is data, not code, so one compiled sweep serves any schedule."""

    program: Int[Any, " step"]  # places in `MOVES`
    length: Int[Any, ""]
    effort: Effort


def schedule_of(
    counts: dict[str, int],
    recoalescences: int,
    leapfrog_steps: int,
    glide_steps: int = 4,
    sequences_a_tip: float = 1.5,
    rounds: int = 0,
) -> Schedule:
    """Spread each move's turns evenly over the sweep. In each of its `rounds`, if it has any, those that prune go first."""
    turns = sorted(
        ((int(time * rounds), rounds and not MOVES[name].prunes, time), list(MOVES).index(name))
        for name, count in counts.items()
        for time in (np.arange(count) + 0.5) / max(count, 1)
    )
    program = np.zeros(PROGRAM_LENGTH, int)
    program[: len(turns)] = [move for _, move in turns]
    return Schedule(
        program,
        np.array(len(turns)),
        Effort(*map(np.array, (recoalescences, leapfrog_steps, glide_steps, float(sequences_a_tip)))),
    )


def default_schedule(model: Model, loci: Loci) -> Schedule:
    work = Workload(
        len(model.spec.loci),
        loci.species.shape[1],
        np.count_nonzero(loci.weights) / len(model.spec.loci),
        model.spec.taxa.tips,
        model.execution.glides,
        model.execution.large_trees,
        model.spec.taxa.is_nested,
    )
    counts = {name: move.turns(work) for name, move in MOVES.items() if move.applies(model)}
    return schedule_of(
        counts,
        work.recoalescences,
        work.leapfrog_steps,
        work.glide_steps,
        (loci.individual >= 0).sum() / work.loci / work.tips,
        0 if loci.columns is None else work.trajectories,
    )
