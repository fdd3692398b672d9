"""Turn an edit of the species history into a proposal."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from allopp_ppl.model.joint import Model
from allopp_ppl.moves.chance import Key, uniforms
from allopp_ppl.moves.proposal import Proposal
from allopp_ppl.moves.regraft import Reach, regraft
from allopp_ppl.moves.spare_thetas import borrows, draw_theta, log_theta_density
from allopp_ppl.moves.split_merge import split_or_merge
from allopp_ppl.moves.state import State
from allopp_ppl.trees.arrays import select
from allopp_ppl.trees.species_tree import arrange, free_values, is_leg, spread


def rearrange(key: Key, state: State, model: Model, reach: Reach, jump: Bool[Array, ""]) -> Proposal:
    """Regraft a clade or, if `jump`, split or merge hybridizations."""
    taxa, eta, shape = model.spec.taxa, state.sites["eta"], float(model.priors.rootward_shape)
    uniform = uniforms(key, taxa.nodes + 6)
    history, spare = spread(taxa, state.topology, state.sites), borrows(state.topology)
    history = history._replace(
        theta_rootward=jnp.where(spare, draw_theta(uniform[6:], eta, shape), history.theta_rootward)
    )

    edited, moved, log_hastings = regraft(uniform[:4], state.topology, history, reach)
    if model.spec.infer_hybridizations:
        jumped, log_jump = split_or_merge(uniform[:6], state.topology, history, eta, float(model.priors.hybrid_shape))
        log_jump = jnp.where(is_leg(jumped).sum() <= 2 * taxa.max_hybridizations, log_jump, -jnp.inf)
        edited, log_hastings = select(jump, (jumped, log_jump), (edited, log_hastings))

    topology, edited = arrange(taxa, edited)
    log_hastings += jnp.where(borrows(topology), log_theta_density(edited.theta_rootward, eta, shape), 0.0).sum()
    log_hastings -= jnp.where(spare, log_theta_density(history.theta_rootward, eta, shape), 0.0).sum()
    sites, tip_of = {**state.sites, **free_values(taxa, topology, edited)}, state.genes.tip_of
    return Proposal(topology, sites, tip_of, moved[tip_of], log_hastings)
