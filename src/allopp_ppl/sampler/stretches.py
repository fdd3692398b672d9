"""Ancestral bases are drawn before each stretch of moves that keep the gene trees' topologies, and forgotten after it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from allopp_ppl.data.packing import Loci
from allopp_ppl.model.ancestral import no_changes
from allopp_ppl.model.joint import Model
from allopp_ppl.model.likelihood import with_ancestral_bases
from allopp_ppl.moves.chain import Chain
from allopp_ppl.moves.chance import Key, fold, locus_keys
from allopp_ppl.trees.arrays import first


def in_stretches(
    key: Key,
    model: Model,
    loci: Loci,
    prunes: Bool[Array, " step"],
    steps: Array,
    make_moves: Callable[[Array, Array, Chain, Loci], Chain],
    chain: Chain,
) -> Chain:
    def with_likelihood(chain: Chain, loci: Loci, kept: Array) -> Chain:
        state = chain.state
        likelihood = jax.lax.cond(
            kept,
            lambda: state.log_likelihood,
            lambda: model.log_likelihood(loci, model.process(state.sites), state.genes),
        )
        return chain._replace(state=state._replace(log_likelihood=likelihood))

    def stretch(carry: tuple[Array, Chain]) -> tuple[Array, Chain]:
        start, chain = carry
        end, state = (
            jnp.minimum(first((jnp.arange(len(prunes)) > start) & (prunes != prunes[start])), steps),
            chain.state,
        )
        changes = jax.lax.cond(
            prunes[start],
            lambda: no_changes(state.genes),
            lambda: (
                with_ancestral_bases(
                    locus_keys(fold(key, start), model.shards),
                    model.execution,
                    loci,
                    model.process(state.sites),
                    state.genes,
                ).changes
            ),
        )
        completed = loci._replace(changes=changes)
        chain = make_moves(start, end, with_likelihood(chain, completed, prunes[start]), completed)
        return end, with_likelihood(chain, loci, prunes[start])

    return jax.lax.while_loop(lambda carry: carry[0] < steps, stretch, (jnp.zeros((), int), chain))[1]
