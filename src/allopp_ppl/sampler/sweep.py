"""One sweep of one chain, as a pure function."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from allopp_ppl.model.joint import Model
from allopp_ppl.model.loci import Loci
from allopp_ppl.moves.chance import Key, fold, uniforms
from allopp_ppl.moves.flip import flip
from allopp_ppl.moves.glide import glide
from allopp_ppl.moves.hmc import Visit, hmc
from allopp_ppl.moves.proposal import Proposal
from allopp_ppl.moves.rearrange import rearrange
from allopp_ppl.moves.recoalesce import recoalesce
from allopp_ppl.moves.regraft import Reach
from allopp_ppl.moves.respond import respond
from allopp_ppl.moves.shift import in_use, relative_values, shift
from allopp_ppl.moves.state import State, Tally
from allopp_ppl.sampler import adaptation
from allopp_ppl.sampler.adaptation import Tuning, Window
from allopp_ppl.sampler.directions import draw_change
from allopp_ppl.sampler.schedule import FLIP, HMC, JUMP, MOVES, REACH, REARRANGE, SHIFT, Schedule
from allopp_ppl.trees.arrays import put


class Chain(NamedTuple):
    seed: Key  # sweep i uses this key folded with i, so how sweeps are split into calls changes nothing
    sweeps: Int[Array, ""]
    state: State
    tuning: Tuning
    window: Window
    tally: Tally  # of each move, in this window of warm-up or since warm-up ended
    visit: Visit  # the last trajectory
    glide_gradient: Float[Array, " entry"]


def _propose_and_respond(
    key: Key, chain: Chain, model: Model, loci: Loci, move: Array, adapting: Array
) -> tuple[Chain, Tally]:
    family, variant, response = jnp.asarray(np.array(list(MOVES.values())))[move]
    state, tuning, window, keys = chain.state, chain.tuning, chain.window, fold(key, jnp.arange(3))
    taxa, no_entry, reach = model.spec.taxa, jnp.zeros((), int), Reach(*jnp.asarray(REACH)[variant])

    def shifted() -> tuple[Proposal, Array]:
        entry, change, log_hastings = draw_change(keys[0], taxa, state, tuning, move, variant)
        return shift(state, taxa, change, log_hastings), entry

    proposers = {
        FLIP: lambda: (flip(keys[1], state, model.spec, loci, variant), no_entry),
        SHIFT: shifted,
        REARRANGE: lambda: (rearrange(keys[1], state, model, reach, variant == JUMP), no_entry),
    }
    proposal, entry = jax.lax.switch(family, [proposers[index] for index in range(len(proposers))])
    state, tally = respond(keys[2], state, model, loci, proposal, response, family == FLIP)

    moves, entries = tuning.log_shift.shape
    used = (jnp.arange(moves) == move)[:, None] & (jnp.arange(entries) == entry)[None, :] & adapting & (family == SHIFT)
    nudged = adaptation.nudge(
        tuning.log_shift[move, entry], window.shifts[move, entry], tally.accepted - adaptation.SHIFT_ACCEPTANCE
    )
    tuning = tuning._replace(log_shift=jnp.where(used, nudged, tuning.log_shift))
    return chain._replace(state=state, tuning=tuning, window=window._replace(shifts=window.shifts + used)), tally


def _make_move(
    key: Key, chain: Chain, model: Model, loci: Loci, schedule: Schedule, move: Array, adapting: Array
) -> Chain:
    family, variant, _ = jnp.asarray(np.array(list(MOVES.values())))[move]

    def gene_trees() -> tuple[Chain, Tally]:
        state, tally = recoalesce(key, chain.state, model, loci, variant, schedule.recoalescences)
        return chain._replace(state=state), tally

    def continuous() -> tuple[Chain, Tally]:
        tuning, window = chain.tuning, chain.window
        step_size = jnp.exp(tuning.log_step_size)
        state, tally, visit = hmc(key, chain.state, model, loci, tuning.metric, step_size, schedule.leapfrog_steps)
        nudged = adaptation.nudge(
            tuning.log_step_size, window.trajectories, visit.acceptance - adaptation.HMC_ACCEPTANCE
        )
        tuning = tuning._replace(log_step_size=jnp.where(adapting, nudged, tuning.log_step_size))
        window = window._replace(trajectories=window.trajectories + adapting)
        return chain._replace(state=state, tuning=tuning, window=window, visit=visit), tally

    def gliding() -> tuple[Chain, Tally]:
        tuning = chain.tuning
        end = glide(
            key, chain.state, model, loci, tuning.glide_factor, jnp.exp(tuning.log_glide_step), schedule.glide_steps
        )
        excess = end.acceptance - adaptation.GLIDE_ACCEPTANCE
        nudged = adaptation.nudge(tuning.log_glide_step, chain.window.trajectories, excess)
        tuning = tuning._replace(log_glide_step=jnp.where(adapting, nudged, tuning.log_glide_step))
        return chain._replace(state=end.state, tuning=tuning, glide_gradient=end.gradient), end.tally

    branches = [lambda: _propose_and_respond(key, chain, model, loci, move, adapting), gene_trees, continuous]
    branches += [gliding] * model.spec.glides
    chain, tally = jax.lax.switch(family - HMC + 2, branches)  # the index is clipped at 0
    counted = jax.tree.map(lambda total, count: put(total, move, total[move] + count), chain.tally, tally)
    return chain._replace(tally=counted)


def sweep(chain: Chain, model: Model, loci: Loci, schedule: Schedule, warmup: Array) -> Chain:
    """The first `warmup` sweeps of a chain adapt."""
    key = fold(chain.seed, chain.sweeps)
    adapting, window, taxa = chain.sweeps < warmup, chain.window, model.spec.taxa

    takes_turn = jnp.arange(len(schedule.program)) < schedule.length
    if not model.spec.batched:  # chains in a batch must all make the same moves
        takes_turn &= uniforms(key, len(takes_turn)) < chain.tuning.share[schedule.program]
    program = schedule.program[jnp.nonzero(takes_turn, size=len(takes_turn))[0]]

    def step(index: Array, chain: Chain) -> Chain:
        return _make_move(fold(key, index), chain, model, loci, schedule, program[index], adapting)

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
            lambda: adaptation.estimate(model.spec, chain.tuning, seen, chain.sweeps, chain.tally),
            lambda: (chain.tuning, seen),
        )

    tuning, window = jax.lax.cond(adapting, learn, lambda: (chain.tuning, window))
    tally = jax.tree.map(lambda count: jnp.where(is_end | (chain.sweeps + 1 == warmup), 0.0, count), chain.tally)
    return chain._replace(sweeps=chain.sweeps + 1, tuning=tuning, window=window, tally=tally)
