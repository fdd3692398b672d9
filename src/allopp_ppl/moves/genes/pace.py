"""Let a locus's clock rate make up for a change in its gene tree, so that the tree keeps its length in substitutions.

Among very few sequences, one stray decides the rate: the locus may be slow with a paralogue, or fast with a sequence from another
species. While a move runs, a tree's `pace` is the factor by which its rate has changed.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from allopp_ppl.model.joint import Model
from allopp_ppl.model.substitution import at_all_loci
from allopp_ppl.moves.state import State
from allopp_ppl.trees.arrays import once
from allopp_ppl.trees.gene_tree import GeneTree


def _log_prior_ratio(model: Model, new: Array, old: Array) -> Array:
    prior = model.priors.distribution("clock_rate")
    return jnp.where(prior.support(new), prior.log_prob(new) - prior.log_prob(old), -jnp.inf)


def with_paces(model: Model, state: State) -> tuple[State, Float[Array, " locus"]]:
    """Also the clock rates of this device's loci, with 0 for one that is fixed."""
    genes = state.genes._replace(pace=jnp.ones(len(state.genes.size)))
    return state._replace(genes=genes), model.shards.own(at_all_loci(model.spec, state.sites, "rate", 0.0))


def keep_length(model: Model, rate: Float[Array, ""], old: GeneTree, new: GeneTree) -> tuple[GeneTree, Array]:
    """The new tree at its own pace, and the log of the prior's ratio and the Jacobian. A `rate` of 0 keeps the pace."""
    assert old.pace is not None
    before, after, gained = once((old.length, new.length, (new.pendant - old.pendant).sum()))
    pace = once((old.pace * before - gained / rate) / after)
    log_ratio = _log_prior_ratio(model, rate * pace, rate * old.pace) + jnp.log(before / after)
    log_ratio = jnp.where(rate > 0, jnp.where(pace > 0, log_ratio, -jnp.inf), 0.0)
    return new._replace(pace=jnp.where((rate > 0) & (pace > 0), pace, old.pace)), log_ratio


def paces_into_rates(model: Model, state: State) -> State:
    old = state.sites["rate"]
    new = old * model.shards.whole(jnp.asarray(state.genes.pace))[model.spec.loci_with("rate")]
    return state._replace(
        sites={**state.sites, "rate": new},
        genes=state.genes._replace(pace=None),
        log_prior=state.log_prior + _log_prior_ratio(model, new, old).sum(),
    )
