"""Let the gene trees respond to a proposal, and decide on the two together."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from allopp_ppl.model.coalescent import log_coalescent
from allopp_ppl.model.joint import Model
from allopp_ppl.model.likelihood import log_likelihood
from allopp_ppl.model.loci import Loci
from allopp_ppl.model.substitution import process_of
from allopp_ppl.moves import state as metropolis
from allopp_ppl.moves.carry import carry
from allopp_ppl.moves.chance import Key, fold, uniforms
from allopp_ppl.moves.flip import trade_places
from allopp_ppl.moves.give_way import give_way, sharpness
from allopp_ppl.moves.proposal import Proposal
from allopp_ppl.moves.reattach import reattach
from allopp_ppl.moves.state import State, Tally
from allopp_ppl.trees.arrays import select
from allopp_ppl.trees.gene_tree import GeneTree

STILL, CARRY, GIVE_WAY, TRADE, REATTACH, REDRAW = range(6)


def respond(
    key: Key,
    state: State,
    model: Model,
    loci: Loci,
    proposal: Proposal,
    response: Int[Array, ""],
    by_locus: Bool[Array, ""],
) -> tuple[State, Tally]:
    """With `by_locus`, the proposal leaves the species history alone and each locus is decided by itself."""
    count, genes, tip_of = len(model.spec.loci), state.genes, proposal.tip_of
    log_prior = jax.lax.cond(
        by_locus, lambda: state.log_prior, lambda: model.log_prior(proposal.topology, proposal.sites)
    )

    def attempt() -> tuple[GeneTree, Array, Array, Array]:
        new = model.segments(proposal.topology, proposal.sites)

        def still() -> tuple[GeneTree, Array]:
            return genes._replace(tip_of=tip_of), jnp.zeros(count)

        def carried() -> tuple[GeneTree, Array]:
            return jax.vmap(carry, (None, None, 0, 0))(model.segments(state.topology, state.sites), new, genes, tip_of)

        def given_way() -> tuple[GeneTree, Array]:
            old, sharp = (
                model.segments(state.topology, state.sites),
                sharpness(loci, process_of(model.spec, state.sites)),
            )
            return jax.vmap(give_way, (None, None, 0, 0))(old, new, genes, sharp)

        def traded() -> tuple[GeneTree, Array]:
            return jax.vmap(trade_places)(genes, loci.individual, tip_of, proposal.moved)

        def reattached() -> tuple[GeneTree, Array]:
            old, keep = model.segments(state.topology, state.sites), (response == REATTACH) * (1 - 0.1 / count)
            keys = fold(key, jnp.arange(count))
            return jax.vmap(reattach, (0, None, None, None, 0, 0, 0))(
                keys, old, new, keep, genes, tip_of, proposal.moved
            )

        responded, log_hastings = jax.lax.switch(response, [still, carried, given_way, traded, reattached])
        coalescent = log_coalescent(new, responded)
        fits = coalescent != -jnp.inf
        likelihood = jax.lax.cond(
            (response != STILL) & jnp.where(by_locus, fits.any(), fits.all()),
            lambda: log_likelihood(model.spec, loci, process_of(model.spec, state.sites), responded),
            lambda: state.log_likelihood,
        )
        return responded, coalescent, jnp.where(fits, likelihood, 0.0), log_hastings

    def refuse() -> tuple[GeneTree, Array, Array, Array]:
        return genes, jnp.full(count, -jnp.inf), state.log_likelihood, jnp.zeros(count)

    offered = proposal.log_hastings > -jnp.inf
    responded, coalescent, likelihood, log_hastings = jax.lax.cond(offered & (log_prior > -jnp.inf), attempt, refuse)
    change = coalescent - state.log_coalescent + likelihood - state.log_likelihood
    total = jnp.where(offered, change.sum() + log_prior - state.log_prior, -jnp.inf)
    uniform = uniforms(key, count)
    each, local_tally = metropolis.decide(uniform, jnp.where(proposal.moved.any(1), change, -jnp.inf), log_hastings)
    whole, tally = metropolis.decide(uniform[0], total, log_hastings.sum() + proposal.log_hastings)

    shared = select(
        whole & ~by_locus,
        (proposal.topology, proposal.sites, log_prior),
        (state.topology, state.sites, state.log_prior),
    )
    local = select(
        jnp.where(by_locus, each, whole),
        (responded, coalescent, likelihood),
        (genes, state.log_coalescent, state.log_likelihood),
    )
    local_tally = local_tally._replace(tried=proposal.moved.any(1).sum(dtype=float))
    return State(shared[0], shared[1], local[0], shared[2], *local[1:]), select(by_locus, local_tally, tally)
