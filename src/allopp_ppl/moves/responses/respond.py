"""Let the gene trees respond to a proposal, and decide on the two together."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from allopp_ppl.model.terms.term import Input, Point, Term
from allopp_ppl.moves import state as metropolis
from allopp_ppl.moves.chain import Chain, nudge
from allopp_ppl.moves.chance import fold, uniforms
from allopp_ppl.moves.move import Part, Turn
from allopp_ppl.moves.proposal import Proposal
from allopp_ppl.moves.state import State, Tally, Terms, log_ratios, select_loci
from allopp_ppl.trees.arrays import once, select
from allopp_ppl.trees.gene_tree import GeneTree

SHIFT_ACCEPTANCE = 0.33  # near the best for a two-humped step in one dimension
RECOVERABLE = 2.5  # in log density: about the most that the gene trees gain by a jump


def _if(condition: Any, compute: Callable[[], Any], otherwise: Callable[[], Any]) -> Any:
    """A branch, unless the condition is known before compiling."""
    if isinstance(condition, np.bool_):
        return compute() if condition else otherwise()
    return jax.lax.cond(condition, compute, otherwise)


def _term_at(turn: Turn, term: Term, point: Point, old: Array, is_wanted: Any = np.True_) -> Array:
    """The term's value, computed again only if this turn's move changes what it reads."""
    model = turn.model
    is_stale = turn.holds(lambda move: bool(term.reads & move.changes)) & is_wanted
    rewires = turn.holds(lambda move: move.rewires)
    ways = [lambda: old, lambda: term(model, point), lambda: term(model, point._replace(loci=turn.completed))]
    if Input.SEQUENCES not in term.reads or point.loci.columns is None:
        return _if(is_stale, ways[1], ways[0])
    if isinstance(rewires, np.bool_):
        return _if(is_stale, ways[1 if rewires else 2], ways[0])
    return jax.lax.switch(is_stale * jnp.where(rewires, 1, 2), ways)


def _terms_at_loci(turn: Turn, point: Point, old: Terms) -> Terms:
    """In the catalogue's order. Once the proposal is ruled out, at every locus that decides, the rest keep their values."""
    by_locus = turn.holds(lambda move: move.by_locus)
    is_possible = jnp.ones(len(point.genes.size), bool)
    is_wanted: Any = np.True_
    terms = {}
    for term in turn.model.terms:
        if term.by_locus:
            value = _term_at(turn, term, point, old[term.name], is_wanted)
            terms[term.name] = jnp.where(is_possible, value, old[term.name])
            is_possible &= terms[term.name] != -jnp.inf
            if not turn.model.plan.batched:  # where some chain always wants it
                is_wanted = jnp.where(by_locus, is_possible.any(), is_possible.all())
    return terms


def respond(turn: Turn, state: State, proposal: Proposal) -> tuple[State, Tally]:
    """One compiled function serves the moves that decide once for all loci and those that decide at each."""
    model = turn.model
    shards = model.shards
    by_locus = jnp.asarray(turn.holds(lambda move: move.by_locus))

    # The terms above the gene trees come first, since they rule many proposals out.
    point = Point(model.shared(proposal.topology, proposal.sites), turn.loci, state.genes)
    above = {
        term.name: _term_at(turn, term, point, state.terms[term.name]) for term in model.terms if not term.by_locus
    }
    shared_change = jnp.where(proposal.log_hastings > -jnp.inf, log_ratios(above, state.terms)[0], -jnp.inf)

    # Delayed acceptance (Christen & Fox 2005): the part of their ratio that the loci could hardly make up for is decided at once.
    if model.plan.screens_jumps:
        so_far = shared_change + proposal.log_hastings
        is_screened = turn.holds(lambda move: move.screened) & jnp.isfinite(so_far)
        excess = jnp.where(is_screened, so_far - jnp.clip(so_far, -RECOVERABLE, RECOVERABLE), 0.0)
        shared_change = jnp.where(jnp.log(uniforms(fold(turn.key, -1))) < excess, shared_change - excess, -jnp.inf)

    # The gene trees respond to one that is still possible.
    def attempt() -> tuple[GeneTree, Terms, Array]:
        genes, log_hastings = turn.call(lambda move: move.response, state, proposal, point.shared.segments)
        genes = genes._replace(route=proposal.route)
        reached = point._replace(genes=genes, placement=model.place(point.shared.segments, genes))
        return genes, _terms_at_loci(turn, reached, state.terms), log_hastings

    def refuse() -> tuple[GeneTree, Terms, Array]:
        kept = {name: value for name, value in state.terms.items() if name not in above}
        return state.genes, kept, jnp.zeros(len(state.genes.size))

    is_worth_trying = np.True_ if model.plan.batched else shared_change > -jnp.inf
    genes, at_loci, log_hastings = _if(is_worth_trying, attempt, refuse)
    proposed = State(proposal.topology, proposal.sites, genes, above | at_loci)
    change = log_ratios(at_loci, state.terms)[1]
    log_hastings += proposal.locus_hastings

    # Both decisions are made, and the move takes its own. The devices exchange one vector of sums.
    is_tried = (proposal.moved & state.genes.real_sequence).any(1)
    uniform = shards.own(uniforms(turn.key, shards.loci))
    each, local_tally = metropolis.decide(uniform, jnp.where(is_tried, change, -jnp.inf), log_hastings)
    sums = jnp.stack([change.sum(), log_hastings.sum(), is_tried.sum(dtype=float), *local_tally[1:]])
    total, all_hastings, *counts = shards.total(sums)
    total = jnp.where(shared_change == -jnp.inf, 0.0, total)
    whole, tally = metropolis.decide(uniforms(turn.key), total + shared_change, all_hastings + proposal.log_hastings)

    at_each = select_loci(jnp.where(by_locus, each, whole), proposed, state)
    old_above = {name: state.terms[name] for name in above}
    topology, sites, above = select(
        whole & ~by_locus, (proposal.topology, proposal.sites, above), (state.topology, state.sites, old_above)
    )
    return State(topology, sites, at_each.genes, at_each.terms | above), select(by_locus, Tally(*counts), tally)


def tune_step(turn: Turn, chain: Chain, entry: Array | int, tally: Tally) -> Chain:
    """During warm-up, nudge this move's step along `entry` by the outcome."""
    tuning = chain.tuning
    window = chain.window
    place = (turn.move, jnp.maximum(entry, 0))
    is_used = turn.adapting & (entry >= 0)
    step, uses = once((tuning.log_shift[place], window.shifts[place]))
    step = jnp.where(is_used, nudge(step, uses, tally.accepted - SHIFT_ACCEPTANCE), step)
    log_shift, shifts = (
        jax.lax.dynamic_update_slice(table, value.reshape(1, 1), place)
        for table, value in ((tuning.log_shift, step), (window.shifts, uses + is_used))
    )
    return chain._replace(tuning=tuning._replace(log_shift=log_shift), window=window._replace(shifts=shifts))


AS_IT_IS = Part(lambda _turn, _settings, _chain, proposal: proposal, Input.NOTHING)


def _propose_and_respond(turn: Turn, _: tuple, chain: Chain) -> tuple[Chain, Tally]:
    proposing = replace(turn, key=fold(turn.key, 0))
    proposal = proposing.call(lambda move: move.proposal, chain)
    proposal = proposing.call(lambda move: move.sequel or AS_IT_IS, chain, proposal)
    state, tally = respond(replace(turn, key=fold(turn.key, 1)), chain.state, proposal)
    return tune_step(turn, chain._replace(state=state), proposal.entry, tally), tally


METROPOLIS_HASTINGS = Part(_propose_and_respond, Input.NOTHING)
