"""Make many proposals on each gene tree: on all loci at once, or on one locus after another.

The first suits a GPU and small trees, and is the plain twin of the second. The second keeps one locus's partial likelihoods in
the processor's cache, and prunes only what a proposal has changed.

A proposal's log ratio holds the coalescent's, since it draws from the coalescent and most of that cancels. Every other term
that reads what the move changes is computed at each try.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from allopp_ppl.model.likelihood import log_invariant
from allopp_ppl.model.path_pruning import Pruned, blank, prune_changes, with_tips
from allopp_ppl.model.pruning import Chunk
from allopp_ppl.model.terms.standard import COALESCENT, LIKELIHOOD
from allopp_ppl.model.terms.term import Locus, Point, Shared, Term, loci_of
from allopp_ppl.moves import state as metropolis
from allopp_ppl.moves.chance import fold, uniforms
from allopp_ppl.moves.genes.rejoin import Levelled, in_substitutions, levelled
from allopp_ppl.moves.move import Turn
from allopp_ppl.moves.state import State, Tally, Terms, evaluate
from allopp_ppl.trees.arrays import add, as_one_kernel, at, once, select, set_at
from allopp_ppl.trees.gene_tree import sort_by_height
from allopp_ppl.trees.segments import Segments


class Tries(NamedTuple):
    """`propose` takes `shared`, one locus's part of `own`, its tree and so many `uniforms`. It gives a tree and a log ratio."""

    propose: Callable[[Any, Any, Levelled, Array], tuple[Levelled, Array]]
    uniforms: int
    shared: Any
    own: Any  # with a leading axis over the loci
    steps: Int[Any, "*locus"] | int  # all at once, one number for all loci
    drawn_from: tuple[Term, ...] = (COALESCENT,)  # the terms whose ratio is within the proposal's


class Outcome(NamedTuple):
    walker: Levelled
    terms: Terms  # those that the tries compute
    tally: Tally


def _decided(before: Outcome, uniform: Array, proposal: Levelled, terms: Terms, log_hastings: Array) -> Outcome:
    is_real = proposal.tree.size > 0
    is_possible = (log_hastings > -jnp.inf) & is_real & ~metropolis.is_ruled_out(terms.values())
    change = add(terms[name] - before.terms[name] for name in sorted(terms))
    accepted, tally = metropolis.decide(uniform, jnp.where(is_possible, change, -jnp.inf), log_hastings)
    tally = jax.tree.map(jnp.add, before.tally, tally._replace(tried=is_real.sum(dtype=float)))
    return Outcome(*select(accepted, (proposal, terms), (before.walker, before.terms)), tally)


def _rated_segments(shared: Shared) -> Segments | None:
    return None if shared.segments.rate is None else shared.segments


def _all_at_once(turn: Turn, tries: Tries, terms: list[Term], shared: Shared, start: Outcome) -> Outcome:
    model = turn.model
    process = model.process(shared.sites)
    others = [term for term in terms if term is not model.likelihood]

    def step(index: Array, outcome: Outcome) -> Outcome:
        uniform = once(jax.vmap(lambda key: uniforms(fold(key, index), 1 + tries.uniforms))(turn.locus_keys()))
        propose = jax.vmap(tries.propose, (None, 0, 0, 0))
        proposal, log_hastings = propose(tries.shared, tries.own, outcome.walker, uniform[:, 1:])
        values = {term.name: term(model, Point(shared, turn.loci, proposal.tree)) for term in others}
        trees = jax.vmap(in_substitutions, (None, 0))(_rated_segments(shared), proposal)
        values[LIKELIHOOD.name] = model.log_likelihood(turn.loci, process, trees)
        return _decided(outcome, uniform[:, 0], proposal, values, log_hastings)

    return jax.lax.fori_loop(0, tries.steps, step, start)


def _with_slots(walker: Levelled, slot: Array | None) -> Levelled:
    return walker._replace(tree=walker.tree._replace(slot=slot))


def _one_by_one(turn: Turn, tries: Tries, terms: list[Term], shared: Shared, start: Outcome) -> Outcome:
    """The workspace holds the partials of the last tree that was evaluated, accepted or not. Each try prunes what differs."""
    model = turn.model
    loci = turn.loci
    count, n = start.walker.tree.tip_of.shape
    process = model.process(shared.sites)
    invariant = log_invariant(process, loci) if model.spec.uses("invariant_share") else None
    others = {term.name: term.at_locus for term in terms if term.at_locus}
    assert len(others) == len(terms) - 1, "a term that reads the gene trees or the assignment needs `at_locus`"

    # A kernel can close over no array, so all that the loop reads is among its arguments.
    owned = jnp.zeros(count, int).at[loci.locus].add(jnp.arange(len(loci.locus)) < loci.chunks)
    spans = jnp.stack([jnp.cumsum(owned) - owned, owned], 1)  # each locus's first chunk, and its number of chunks
    samples = loci_of(model, loci, start.walker.tree)[:-1] if others else ()
    by_locus = turn.locus_keys(), tries.own, process, spans, jnp.broadcast_to(tries.steps, count), samples
    read = {term.name: shared.only(term.reads) for term in terms if term.name in others}

    def loop(total: Array, for_all_loci: tuple, by_locus: Any, chunks: Chunk, start: Outcome) -> Outcome:
        given, read, segments = for_all_loci

        # The outer loop takes one locus's rows out of the tables, makes its tries, and writes the rows back.
        def at_locus(locus: Array, carry: tuple[Outcome, Pruned]) -> tuple[Outcome, Pruned]:
            every, pruned = carry
            (walker, values), (key, own, process, span, steps, samples) = jax.tree.map(
                lambda x: at(x, locus), (every[:2], by_locus)
            )

            def step(index: Array, carry: tuple[Outcome, Pruned]) -> tuple[Outcome, Pruned]:
                """Round −1 only evaluates the start, so that all its likelihoods have the same rounding."""
                outcome, pruned = carry
                uniform = once(uniforms(fold(key, index), 1 + tries.uniforms))
                proposal, log_hastings = once(tries.propose(given, own, outcome.walker, uniform[1:]))
                proposal = once(select((index >= 0) & (log_hastings > -jnp.inf), proposal, outcome.walker))
                tree = in_substitutions(segments, proposal)
                pruned, likelihood = prune_changes(pruned, process, tree, chunks, span[0], span[1])
                values = {
                    name: once(term(model, read[name], Locus._make((*samples, proposal.tree))))
                    for name, term in others.items()
                }
                values[LIKELIHOOD.name] = likelihood
                after = _decided(outcome, uniform[0], proposal, values, log_hastings)
                return Outcome(after.walker, *select(index >= 0, after[1:], (values, outcome.tally))), pruned

            first = Outcome(_with_slots(walker, jnp.arange(n - 1)), values, every.tally)
            last, pruned = jax.lax.fori_loop(-1, steps, step, (first, with_tips(pruned, chunks, *span)))
            walker, values = jax.tree.map(
                lambda table, row: set_at(table, locus, row), every[:2], (_with_slots(last.walker, None), last.terms)
            )
            return Outcome(walker, values, last.tally), pruned

        space = blank(model.plan.path_chunks, n, process.rate.shape[1], chunks.codes.shape[2])
        return jax.lax.fori_loop(0, total, at_locus, (start, space))[0]

    chunks = Chunk(loci.codes, loci.weights, invariant)
    return as_one_kernel(
        loop, jnp.asarray(count), (tries.shared, read, _rated_segments(shared)), by_locus, chunks, start
    )


def try_on_genes(turn: Turn, tries: Tries, state: State, shared: Shared, by_path: bool) -> tuple[State, Tally]:
    model = turn.model
    terms = [term for term in model.terms if term.reads & turn.changes and term not in tries.drawn_from]
    walker = jax.vmap(levelled, (None, 0))(shared.segments, jax.vmap(sort_by_height)(state.genes))
    start = Outcome(walker, {term.name: state.terms[term.name] for term in terms}, Tally(*jnp.zeros(3)))
    end = (_one_by_one if by_path else _all_at_once)(turn, tries, terms, shared, start)

    values: dict[str, Float[Array, " locus"]] = end.terms
    if model.plan.shards > 1:  # an empty locus counts for nothing
        values = {name: jnp.where(state.genes.size > 0, value, 0.0) for name, value in values.items()}
    state = state._replace(genes=end.walker.tree, terms=state.terms | values)
    return evaluate(model, turn.loci, state, turn.changes, current=terms), model.shards.total(end.tally)
