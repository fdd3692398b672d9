"""One sweep of one chain, as a pure function."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from allopp_ppl.data.packing import Loci
from allopp_ppl.model.joint import Model
from allopp_ppl.moves.catalogue import MOVES
from allopp_ppl.moves.chain import Chain, Tuning, Window
from allopp_ppl.moves.chance import fold, uniforms
from allopp_ppl.moves.entries import in_use, relative_values
from allopp_ppl.moves.move import Turn
from allopp_ppl.sampler import adaptation
from allopp_ppl.sampler.schedule import Schedule
from allopp_ppl.trees.arrays import put


def sweep(chain: Chain, model: Model, loci: Loci, schedule: Schedule, warmup: Array) -> Chain:
    """The first `warmup` sweeps of a chain adapt."""
    key = fold(chain.seed, chain.sweeps)
    adapting, window, taxa = chain.sweeps < warmup, chain.window, model.spec.taxa

    takes_turn = jnp.arange(len(schedule.program)) < schedule.length
    if not model.execution.batched:  # chains in a batch must all make the same moves
        takes_turn &= uniforms(key, len(takes_turn)) < chain.tuning.share[schedule.program]
    program = schedule.program[jnp.nonzero(takes_turn, size=len(takes_turn))[0]]

    def step(index: Array, chain: Chain) -> Chain:
        turn = Turn(fold(key, index), model, loci, schedule.effort, list(MOVES.values()), program[index], adapting)
        chain, tally = turn.call(lambda move: move.kernel, chain)
        counted = jax.tree.map(lambda total, count: put(total, turn.move, total[turn.move] + count), chain.tally, tally)
        return chain._replace(tally=counted)

    # The stored sweeps stay outside the loop, whose branches would copy them at every move.
    counts_only = Window(window.trajectories, window.shifts, *(part[:0] for part in window[2:]))
    chain = jax.lax.fori_loop(0, takes_turn.sum(), step, chain._replace(window=counts_only))
    window = window._replace(trajectories=chain.window.trajectories, shifts=chain.window.shifts)

    is_end = adaptation.ends_window(chain.sweeps, warmup)

    def learn() -> tuple[Tuning, Window]:
        seen = adaptation.observe(
            window,
            chain.sweeps,
            chain.visit,
            relative_values(taxa, chain.state),
            in_use(taxa, chain.state),
            chain.glide_gradient,
        )
        return jax.lax.cond(
            is_end,
            lambda: adaptation.estimate(model, chain.tuning, seen, chain.sweeps, chain.tally),
            lambda: (chain.tuning, seen),
        )

    tuning, window = jax.lax.cond(adapting, learn, lambda: (chain.tuning, window))
    tally = jax.tree.map(lambda count: jnp.where(is_end | (chain.sweeps + 1 == warmup), 0.0, count), chain.tally)
    return chain._replace(sweeps=chain.sweeps + 1, tuning=tuning, window=window, tally=tally)
