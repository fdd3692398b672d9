"""The order in which a sweep makes its moves."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from allopp_ppl.moves.catalogue import MOVES
from allopp_ppl.plan.plan import Plan
from allopp_ppl.plan.turns import Effort

PROGRAM_LENGTH = 768  # more than the turns of all moves on the largest data


class Schedule(NamedTuple):
    """It is data, not code, so one compiled sweep serves any turns of the moves that it holds."""

    program: Int[Any, " step"]  # places in `MOVES`
    length: Int[Any, ""]
    effort: Effort


def turns_among(schedule: Schedule, places: Iterable[int]) -> tuple[Int[Array, " step"], Any]:
    """The program with those moves' turns first, and their number. That is known before compiling if the schedule is in NumPy."""
    xp = np if isinstance(schedule.program, np.ndarray) else jnp
    is_own = xp.isin(schedule.program, xp.array(list(places), int)) & (
        xp.arange(len(schedule.program)) < schedule.length
    )
    return jnp.asarray(schedule.program[xp.argsort(~is_own, stable=True)]), is_own.sum()


def schedule_of(plan: Plan) -> Schedule:
    """Spread each move's turns evenly over the sweep.

    Ancestral bases must be drawn again after any move that rewires a gene tree. So with them the sweep has one round for each
    HMC trajectory, and in each round the moves that rewire go first."""
    assert plan.turns.keys() <= set(plan.moves), "a move has turns, and is not compiled"
    rounds = plan.turns.get("hmc", 1) if plan.ancestral_bases else 0
    turns = sorted(
        ((int(time * rounds), rounds and not MOVES[name].rewires, time), list(MOVES).index(name))
        for name, count in plan.turns.items()
        for time in (np.arange(count) + 0.5) / max(count, 1)
    )
    program = np.zeros(PROGRAM_LENGTH, int)
    program[: len(turns)] = [move for _, move in turns]
    return Schedule(program, np.array(len(turns)), Effort._make(map(np.array, plan.effort)))
