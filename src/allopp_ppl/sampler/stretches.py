"""Ancestral bases are drawn before each stretch of moves that keep the gene trees' topologies, and forgotten after it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from allopp_ppl.data.packing import Changes, Loci
from allopp_ppl.model.ancestral import no_changes
from allopp_ppl.model.joint import Model
from allopp_ppl.model.likelihood import with_ancestral_bases
from allopp_ppl.model.placement import with_depths
from allopp_ppl.model.terms.term import Input
from allopp_ppl.moves.chain import Chain
from allopp_ppl.moves.chance import Key, fold, locus_keys
from allopp_ppl.moves.state import State, Terms, evaluate
from allopp_ppl.trees.arrays import first


def drawn_changes(key: Key, model: Model, loci: Loci, state: State) -> Changes | None:
    segments = model.segments(state.topology, state.sites)
    genes = with_depths(segments, state.genes, model.place(segments, state.genes).segment)
    keys = locus_keys(key, model.shards)
    return with_ancestral_bases(keys, model.spec, model.plan, loci, model.process(state.sites), genes).changes


def given(model: Model, loci: Loci, chain: Chain, is_same: Array | None = None) -> Chain:
    """The chain, with the terms that read the sequences computed on these, unless they are the same."""
    state = chain.state
    stale = [term.name for term in model.terms if Input.SEQUENCES in term.reads]

    def values(state: State) -> Terms:
        return {name: state.terms[name] for name in stale}

    def computed() -> Terms:
        return values(evaluate(model, loci, state, Input.SEQUENCES))

    terms = computed() if is_same is None else jax.lax.cond(is_same, lambda: values(state), computed)
    return chain._replace(state=state._replace(terms=state.terms | terms))


def in_stretches(
    key: Key,
    model: Model,
    loci: Loci,
    rewires: Bool[Array, " step"],
    steps: Array,
    make_moves: Callable[[Array, Array, Chain, Loci], Chain],
    chain: Chain,
) -> Chain:
    def stretch(carry: tuple[Array, Chain]) -> tuple[Array, Chain]:
        start, chain = carry
        end = jnp.minimum(first((jnp.arange(len(rewires)) > start) & (rewires != rewires[start])), steps)
        state = chain.state
        changes = jax.lax.cond(
            rewires[start],
            lambda: no_changes(model.spec, state.genes),
            lambda: drawn_changes(fold(key, start), model, loci, state),
        )
        completed = loci._replace(changes=changes)
        chain = make_moves(start, end, given(model, completed, chain, rewires[start]), completed)
        return end, given(model, loci, chain, rewires[start])

    return jax.lax.while_loop(lambda carry: carry[0] < steps, stretch, (jnp.zeros((), int), chain))[1]
