"""Ancestral bases are drawn before each stretch of moves that keep the gene trees' topologies, and forgotten after it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from allopp_ppl.data.packing import Loci
from allopp_ppl.model.joint import Model
from allopp_ppl.model.likelihood import with_ancestral_bases
from allopp_ppl.model.substitution import process_of
from allopp_ppl.moves.chain import Chain
from allopp_ppl.moves.chance import Key, fold
from allopp_ppl.trees.arrays import first


def _numbered(chain: Chain, slot: Array | None) -> Chain:
    return chain._replace(state=chain.state._replace(genes=chain.state.genes._replace(slot=slot)))


def in_stretches(
    key: Key,
    model: Model,
    loci: Loci,
    prunes: Bool[Array, " step"],
    steps: Array,
    make_moves: Callable[[Array, Array, Chain, Loci], Chain],
    chain: Chain,
) -> Chain:
    count, coalescences = chain.state.genes.height.shape

    def with_likelihood(chain: Chain, loci: Loci, kept: Array) -> Chain:
        state = chain.state
        likelihood = jax.lax.cond(
            kept,
            lambda: state.log_likelihood,
            lambda: model.log_likelihood(loci, process_of(model.spec, state.sites), state.genes),
        )
        return chain._replace(state=state._replace(log_likelihood=likelihood))

    def stretch(carry: tuple[Array, Chain]) -> tuple[Array, Chain]:
        start, chain = carry[0], _numbered(carry[1], jnp.tile(jnp.arange(coalescences), (count, 1)))
        end, state = (
            jnp.minimum(first((jnp.arange(len(prunes)) > start) & (prunes != prunes[start])), steps),
            chain.state,
        )
        changes = jax.lax.cond(
            prunes[start],
            lambda: jnp.zeros((count, 2 * coalescences + 1, 4, 4), jnp.float32),
            lambda: (
                with_ancestral_bases(
                    fold(key, start), model.execution, loci, process_of(model.spec, state.sites), state.genes
                ).changes
            ),
        )
        completed = loci._replace(changes=changes)
        chain = make_moves(start, end, with_likelihood(chain, completed, prunes[start]), completed)
        return end, _numbered(with_likelihood(chain, loci, prunes[start]), None)

    return jax.lax.while_loop(lambda carry: carry[0] < steps, stretch, (jnp.zeros((), int), chain))[1]
