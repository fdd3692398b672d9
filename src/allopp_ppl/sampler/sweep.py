"""One sweep of one chain, as a pure function."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array

from allopp_ppl.data.packing import Loci
from allopp_ppl.model.joint import Model
from allopp_ppl.moves.catalogue import MOVES
from allopp_ppl.moves.chain import Chain, Tuning, Window
from allopp_ppl.moves.chance import Key, fold, uniforms
from allopp_ppl.moves.entries import in_use, relative_values
from allopp_ppl.moves.move import Turn
from allopp_ppl.sampler import adaptation, umbrella
from allopp_ppl.sampler.lockstep import in_lockstep
from allopp_ppl.sampler.rephasing import rephased, with_haplotypes
from allopp_ppl.sampler.schedule import Schedule
from allopp_ppl.sampler.stretches import given, in_stretches
from allopp_ppl.trees.gene_tree import sort_by_height


def _make_turns(model: Model, loci: Loci, schedule: Schedule, adapting: Array, key: Key, chain: Chain) -> Chain:
    # Thin the program by each move's share. The choice does not depend on the state, so the posterior is kept.
    schedule = jax.tree.map(jnp.asarray, schedule)
    takes_turn = jnp.arange(len(schedule.program)) < schedule.length
    takes_turn &= uniforms(key, len(takes_turn)) < chain.tuning.share[schedule.program]
    takes_turn &= ~jnp.asarray([move.rephases for move in MOVES.values()])[schedule.program]
    program = schedule.program[jnp.nonzero(takes_turn, size=len(takes_turn))[0]]

    moves = {
        place: move for place, move in enumerate(MOVES.values()) if move.name in model.plan.moves and not move.rephases
    }

    def make_moves(first: Array | int, last: Array, chain: Chain, completed: Loci) -> Chain:
        def step(index: Array, chain: Chain) -> Chain:
            turn = Turn(fold(key, index), model, loci, completed, schedule.effort, moves, program[index], adapting)
            return turn.taken(chain)

        return jax.lax.fori_loop(first, last, step, chain)

    if loci.columns is None:
        return make_moves(0, takes_turn.sum(), chain, loci)
    rewires = jnp.asarray([move.rewires for move in MOVES.values()])[program]
    return in_stretches(fold(key, -1), model, loci, rewires, takes_turn.sum(), make_moves, chain)


def sweep(chain: Chain, model: Model, loci: Loci, schedule: Schedule, warmup: Array) -> Chain:
    """The first `warmup` sweeps of a chain adapt."""
    key = fold(chain.seed, chain.sweeps)
    number = chain.state.topology.hybridizations
    adapting = chain.sweeps < warmup
    window = chain.window
    taxa = model.spec.taxa

    # The stored sweeps stay outside the loop, whose branches would copy them at every move.
    chain = chain._replace(window=Window(window.trajectories, window.shifts, *(part[:0] for part in window[2:])))
    # So do the haplotypes, once they have had their turns.
    if chain.state.haplotypes is not None:
        chain = rephased(model, loci, schedule, adapting, fold(key, -1000), chain)
    haplotypes = chain.state.haplotypes
    if haplotypes is not None:
        loci = model.phased(loci, haplotypes)
        chain = given(model, loci, with_haplotypes(chain, None))
    turns = partial(in_lockstep if model.plan.batched else _make_turns, model, loci, schedule, adapting)
    chain = umbrella.until_kept(key, adapting, turns, chain) if model.plan.umbrella else turns(key, chain)
    genes = jax.vmap(sort_by_height)(chain.state.genes)
    chain = chain._replace(state=chain.state._replace(genes=genes, haplotypes=haplotypes))
    window = window._replace(trajectories=chain.window.trajectories, shifts=chain.window.shifts)

    # In warm-up, add this sweep to the window. At a window's end, tune the moves by it and count their tries afresh.
    # Where the chains learn together, `pooling` does that instead.
    is_end = adaptation.ends_window(chain.sweeps, warmup) & (not model.plan.pooled)
    is_last = chain.sweeps + 1 == warmup

    def learn() -> tuple[Tuning, Window]:
        seen = adaptation.observe(
            window,
            chain.sweeps,
            chain.visit,
            relative_values(taxa, chain.state),
            in_use(taxa, chain.state),
            chain.glide_gradients,
        )
        tuning = chain.tuning
        topology = chain.state.topology
        if model.plan.umbrella:
            learned = umbrella.learned(tuning.umbrella, number, topology.hybridizations, chain.sweeps, is_last)
            tuning = tuning._replace(umbrella=learned)

        def estimated() -> tuple[Tuning, Window]:
            extent = adaptation.extent(chain.sweeps, len(seen.values))
            return adaptation.estimate(model, tuning, seen, *extent, chain.tally, topology), adaptation.emptied(seen)

        return (tuning, seen) if model.plan.pooled else jax.lax.cond(is_end, estimated, lambda: (tuning, seen))

    tuning, window = jax.lax.cond(adapting, learn, lambda: (chain.tuning, window))
    tally = jax.tree.map(lambda count: jnp.where(is_end | is_last, 0.0, count), chain.tally)
    return chain._replace(sweeps=chain.sweeps + 1, tuning=tuning, window=window, tally=tally)
