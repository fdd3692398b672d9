"""Make many proposals on each gene tree: on all loci at once, or on one locus after another.

The first suits a GPU and small trees, and is the plain twin of the second. The second keeps one locus's partial likelihoods in
the processor's cache, and prunes only what a proposal has changed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from allopp_ppl.model.likelihood import log_invariant
from allopp_ppl.model.path_pruning import Pruned, blank, prune_changes, with_tips
from allopp_ppl.model.pruning import Chunk, at, set_at
from allopp_ppl.model.substitution import Process
from allopp_ppl.moves import state as metropolis
from allopp_ppl.moves.chance import fold, uniforms
from allopp_ppl.moves.genes.rejoin import Levelled, levelled
from allopp_ppl.moves.move import Turn
from allopp_ppl.moves.state import State, Tally
from allopp_ppl.trees.arrays import as_one_kernel, once, select
from allopp_ppl.trees.gene_tree import sort_by_height
from allopp_ppl.trees.segments import Segments

Outcome = tuple[Levelled, Float[Array, "*locus"], Tally]


class Tries(NamedTuple):
    propose: Callable[
        [Any, Any, Levelled, Array], tuple[Levelled, Array]
    ]  # from `shared`, `own`, the tree and uniforms
    uniforms: int
    shared: Any
    own: Any  # with a leading axis over the loci
    steps: Int[Array, " locus"]  # all at once, every locus takes the fewest of them


def _decided(before: Outcome, uniform: Array, proposal: Levelled, proposed: Array, log_hastings: Array) -> Outcome:
    change = jnp.where((log_hastings > -jnp.inf) & (proposal.tree.size > 0), proposed - before[1], -jnp.inf)
    accepted, tally = metropolis.decide(uniform, change, log_hastings)
    tally = tally._replace(tried=(proposal.tree.size > 0).sum(dtype=float))
    return *select(accepted, (proposal, proposed), before[:2]), jax.tree.map(jnp.add, before[2], tally)


def _all_at_once(turn: Turn, tries: Tries, process: Process, start: Outcome) -> Outcome:
    def step(index: Array, outcome: Outcome) -> Outcome:
        uniform = once(jax.vmap(lambda key: uniforms(fold(key, index), 1 + tries.uniforms))(turn.locus_keys()))
        proposal, log_hastings = jax.vmap(tries.propose, (None, 0, 0, 0))(
            tries.shared, tries.own, outcome[0], uniform[:, 1:]
        )
        proposed = turn.model.log_likelihood(turn.loci, process, proposal.tree)
        return _decided(outcome, uniform[:, 0], proposal, proposed, log_hastings)

    return jax.lax.fori_loop(0, turn.model.shards.whole(tries.steps).min(), step, start)


def _one_by_one(turn: Turn, tries: Tries, process: Process, start: Outcome) -> Outcome:
    loci, (count, n) = turn.loci, start[0].tree.tip_of.shape
    chunks = Chunk(
        loci.codes, loci.weights, log_invariant(process, loci) if turn.model.spec.uses("invariant_share") else None
    )
    owned = jnp.zeros(count, int).at[loci.locus].add(jnp.arange(len(loci.locus)) < loci.chunks)

    def slotted(walker: Levelled, slot: Array | None) -> Levelled:
        return walker._replace(tree=walker.tree._replace(slot=slot))

    def loop(total: Array, shared: Any, by_locus: Any, chunks: Chunk, start: Outcome) -> Outcome:
        def at_locus(locus: Array, carry: tuple[Outcome, Pruned]) -> tuple[Outcome, Pruned]:
            walker, (key, own, process, span, steps) = jax.tree.map(lambda x: at(x, locus), (carry[0][0], by_locus))

            def step(index: Array, carry: tuple[Outcome, Pruned]) -> tuple[Outcome, Pruned]:
                """Round −1 only evaluates the start."""
                outcome, pruned = carry
                uniform = once(uniforms(fold(key, index), 1 + tries.uniforms))
                proposal, log_hastings = once(tries.propose(shared, own, outcome[0], uniform[1:]))
                proposal = once(select((index >= 0) & (log_hastings > -jnp.inf), proposal, outcome[0]))
                pruned, proposed = prune_changes(pruned, process, proposal.tree, chunks, span[0], span[1])
                after = _decided(outcome, uniform[0], proposal, proposed, log_hastings)
                return (after[0], *select(index >= 0, after[1:], (proposed, outcome[2]))), pruned

            first = (slotted(walker, jnp.arange(n - 1)), jnp.zeros(()), carry[0][2]), with_tips(carry[1], chunks, *span)
            (walker, value, tally), pruned = jax.lax.fori_loop(-1, steps, step, first)
            stored = jax.tree.map(
                lambda every, one: set_at(every, locus, one), carry[0][:2], (slotted(walker, None), value)
            )
            return (*stored, tally), pruned

        space = blank(turn.model.execution.path_chunks, n, process.rate.shape[1], chunks.codes.shape[2])
        return jax.lax.fori_loop(0, total, at_locus, (start, space))[0]

    spans = jnp.stack([jnp.cumsum(owned) - owned, owned], 1)
    return as_one_kernel(
        loop,
        jnp.asarray(count),
        tries.shared,
        (turn.locus_keys(), tries.own, process, spans, tries.steps),
        chunks,
        start,
    )


def try_on_genes(turn: Turn, tries: Tries, state: State, segments: Segments, by_path: bool) -> tuple[State, Tally]:
    model, trees = turn.model, jax.vmap(sort_by_height)(state.genes)
    start = jax.vmap(levelled, (None, 0))(segments, trees), state.log_likelihood, Tally(*jnp.zeros(3))
    repeat = _one_by_one if by_path else _all_at_once
    (genes, *_), likelihood, tally = repeat(turn, tries, model.process(state.sites), start)
    state = state._replace(genes=genes, log_likelihood=likelihood, log_coalescent=model.log_coalescent(segments, genes))
    return state, model.shards.total(tally)
