"""Let the gene trees respond to a proposal, and decide on the two together."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
from jaxtyping import Array

from allopp_ppl.data.packing import Loci
from allopp_ppl.model.strays import log_assignment
from allopp_ppl.moves import state as metropolis
from allopp_ppl.moves.chain import Chain, nudge
from allopp_ppl.moves.chance import fold, uniforms
from allopp_ppl.moves.move import Part, Turn
from allopp_ppl.moves.proposal import Proposal
from allopp_ppl.moves.responses.still import STILL
from allopp_ppl.moves.state import State, Tally
from allopp_ppl.trees.arrays import once, select
from allopp_ppl.trees.gene_tree import GeneTree

SHIFT_ACCEPTANCE = 0.33  # near the best for a two-humped step in one dimension


def respond(turn: Turn, state: State, proposal: Proposal) -> tuple[State, Tally]:
    model, loci, genes, shards = turn.model, turn.loci, state.genes, turn.model.shards
    count, by_locus = len(genes.size), turn.holds(lambda move: move.by_locus)
    log_prior = jax.lax.cond(
        by_locus, lambda: state.log_prior, lambda: model.log_prior(proposal.topology, proposal.sites)
    )

    def attempt() -> tuple[GeneTree, Array, Array, Array]:
        new = model.segments(proposal.topology, proposal.sites)
        responded, log_hastings = turn.call(lambda move: move.response, state, proposal, new)
        coalescent = model.log_coalescent(new, responded)
        fits = coalescent != -jnp.inf
        is_needed = turn.holds(lambda move: move.response is not STILL) & jnp.where(by_locus, fits.any(), fits.all())

        def given(loci: Loci) -> Callable[[], Array]:
            return lambda: model.log_likelihood(loci, model.process(state.sites), responded)

        ways = [lambda: state.log_likelihood, given(loci), *([] if loci.columns is None else [given(turn.completed)])]
        likelihood = jax.lax.switch(is_needed * jnp.where(turn.holds(lambda move: move.prunes), 1, len(ways) - 1), ways)
        return responded, coalescent, jnp.where(fits, likelihood, 0.0), log_hastings

    def refuse() -> tuple[GeneTree, Array, Array, Array]:
        return genes, jnp.full(count, -jnp.inf), state.log_likelihood, jnp.zeros(count)

    offered = proposal.log_hastings > -jnp.inf
    responded, coalescent, likelihood, log_hastings = jax.lax.cond(offered & (log_prior > -jnp.inf), attempt, refuse)
    change = coalescent - state.log_coalescent + likelihood - state.log_likelihood
    assignment = state.log_assignment
    if model.spec.strays:
        assignment = jax.lax.cond(
            by_locus, lambda: log_assignment(model.spec, state.sites, loci, responded), lambda: state.log_assignment
        )
        change, log_hastings = change + assignment - state.log_assignment, log_hastings + proposal.locus_hastings
    uniform, is_tried = shards.own(uniforms(turn.key, shards.loci)), (proposal.moved & genes.real_sequence).any(1)
    each, local_tally = metropolis.decide(uniform, jnp.where(is_tried, change, -jnp.inf), log_hastings)
    sums = jnp.stack([change.sum(), log_hastings.sum(), is_tried.sum(dtype=float), *local_tally[1:]])
    total, all_hastings, *counts = shards.total(sums)
    total = jnp.where(offered, total + log_prior - state.log_prior, -jnp.inf)
    whole, tally = metropolis.decide(uniforms(turn.key), total, all_hastings + proposal.log_hastings)

    shared = select(
        whole & ~by_locus,
        (proposal.topology, proposal.sites, log_prior),
        (state.topology, state.sites, state.log_prior),
    )
    local = select(
        jnp.where(by_locus, each, whole),
        (responded, coalescent, likelihood, assignment),
        (genes, state.log_coalescent, state.log_likelihood, state.log_assignment),
    )
    return State(shared[0], shared[1], local[0], shared[2], *local[1:]), select(by_locus, Tally(*counts), tally)


def tune_step(turn: Turn, chain: Chain, entry: Array | int, tally: Tally) -> Chain:
    """During warm-up, nudge this move's step along `entry` by the outcome."""
    tuning, window = chain.tuning, chain.window
    place, is_used = (turn.move, jnp.maximum(entry, 0)), turn.adapting & (entry >= 0)
    step, uses = once((tuning.log_shift[place], window.shifts[place]))
    step = jnp.where(is_used, nudge(step, uses, tally.accepted - SHIFT_ACCEPTANCE), step)
    log_shift, shifts = (
        jax.lax.dynamic_update_slice(table, value.reshape(1, 1), place)
        for table, value in ((tuning.log_shift, step), (window.shifts, uses + is_used))
    )
    return chain._replace(tuning=tuning._replace(log_shift=log_shift), window=window._replace(shifts=shifts))


def _propose_and_respond(turn: Turn, _: tuple, chain: Chain) -> tuple[Chain, Tally]:
    proposal = replace(turn, key=fold(turn.key, 0)).call(lambda move: move.proposal, chain)
    state, tally = respond(replace(turn, key=fold(turn.key, 1)), chain.state, proposal)
    return tune_step(turn, chain._replace(state=state), proposal.entry, tally), tally


METROPOLIS_HASTINGS = Part(_propose_and_respond)
