"""One sweep of one chain, as a pure function."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from allopp_ppl.model.joint import Model
from allopp_ppl.model.loci import Loci
from allopp_ppl.moves.chance import Key, fold, uniforms
from allopp_ppl.moves.flip import flip
from allopp_ppl.moves.hmc import Visit, hmc
from allopp_ppl.moves.rearrange import rearrange
from allopp_ppl.moves.recoalesce import recoalesce
from allopp_ppl.moves.regraft import Reach
from allopp_ppl.moves.respond import respond
from allopp_ppl.moves.shift import in_use, log_values, shift, site_of_entry
from allopp_ppl.moves.state import State, Tally
from allopp_ppl.sampler import adaptation
from allopp_ppl.sampler.adaptation import Tuning, Window
from allopp_ppl.sampler.schedule import ALL_THETAS, FLIP, HMC, JUMP, MOVES, REACH, REARRANGE, RIDGE, SHIFT, Schedule
from allopp_ppl.trees.arrays import choose, put


class Chain(NamedTuple):
    seed: Key  # sweep i uses this key folded with i, so how sweeps are split into calls changes nothing
    sweeps: Int[Array, ""]
    state: State
    tuning: Tuning
    window: Window
    tally: Tally  # of each move, in this window of warm-up or since warm-up ended
    visit: Visit  # the last trajectory


def _direction(key: Key, model: Model, state: State, tuning: Tuning, variant: Array) -> tuple[Array, Array]:
    """Pick an entry, the more often the slower it mixes, and the direction that goes with it."""
    site = site_of_entry(model.spec.taxa)
    is_height, is_theta = np.char.endswith(site, "height"), np.char.startswith(site, "theta")
    on_ridge = np.where(is_theta, 0.2, 1.0) * (np.arange(len(site)) > 0)  # ridges are relative to the root
    eligible = jnp.asarray(np.stack([is_height, is_theta, site == "eta", on_ridge]))[variant]
    entry = choose(uniforms(key), eligible * in_use(model.spec.taxa, state) * tuning.slowness)
    alone = jnp.where(variant == ALL_THETAS, ~is_height, jnp.arange(len(site)) == entry)
    return entry, jnp.where(variant == RIDGE, tuning.ridges[entry], alone)


def _propose_and_respond(
    key: Key, chain: Chain, model: Model, loci: Loci, move: Array, adapting: Array
) -> tuple[Chain, Tally]:
    family, variant, response = jnp.asarray(np.array(list(MOVES.values())))[move]
    state, tuning, window, keys = chain.state, chain.tuning, chain.window, fold(key, jnp.arange(3))
    entry, direction = _direction(keys[0], model, state, tuning, variant)
    proposers = {
        FLIP: lambda: flip(keys[1], state, model.spec, loci, variant),
        SHIFT: lambda: shift(keys[1], state, model.spec.taxa, direction * jnp.exp(tuning.log_shift[move, entry])),
        REARRANGE: lambda: rearrange(keys[1], state, model, Reach(*jnp.asarray(REACH)[variant]), variant == JUMP),
    }
    proposal = jax.lax.switch(family, [proposers[index] for index in range(len(proposers))])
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
    def gene_trees() -> tuple[Chain, Tally]:
        state, tally = recoalesce(key, chain.state, model, loci, schedule.recoalescences)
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

    family = jnp.asarray([each.family for each in MOVES.values()])[move]
    branches = [lambda: _propose_and_respond(key, chain, model, loci, move, adapting), gene_trees, continuous]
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
            window, chain.sweeps, chain.visit, log_values(taxa, chain.state), in_use(taxa, chain.state)
        )
        return jax.lax.cond(
            is_end, adaptation.estimate, lambda *same: same[:2], chain.tuning, seen, chain.sweeps, chain.tally
        )

    tuning, window = jax.lax.cond(adapting, learn, lambda: (chain.tuning, window))
    tally = jax.tree.map(lambda count: jnp.where(is_end | (chain.sweeps + 1 == warmup), 0.0, count), chain.tally)
    return chain._replace(sweeps=chain.sweeps + 1, tuning=tuning, window=window, tally=tally)
