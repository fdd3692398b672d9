"""Turn an edit of the species history into a proposal."""

from collections.abc import Callable

import jax.numpy as jnp

from allopp_ppl.model.joint import Model
from allopp_ppl.moves.chain import Chain
from allopp_ppl.moves.chance import fold, uniforms
from allopp_ppl.moves.move import Move, Part, Turn
from allopp_ppl.moves.proposal import Proposal, unchanged
from allopp_ppl.moves.responses.respond import METROPOLIS_HASTINGS
from allopp_ppl.moves.species.spare_thetas import borrows, draw_theta, log_theta_density
from allopp_ppl.moves.workload import Workload
from allopp_ppl.trees.species_tree import arrange, free_values, spread

USEFUL_ACCEPTANCE = 0.01


def rearrange(turn: Turn, _: tuple, chain: Chain) -> Proposal:
    state, model = chain.state, turn.model
    taxa, eta, shape = model.spec.taxa, state.sites["eta"], float(model.priors.rootward_shape)
    uniform = uniforms(fold(turn.key, 1), taxa.nodes + 6)
    history, spare = spread(taxa, state.topology, state.sites), borrows(state.topology)
    history = history._replace(
        theta_rootward=jnp.where(spare, draw_theta(uniform[6:], eta, shape), history.theta_rootward)
    )

    edited, moved, log_hastings = turn.call(lambda move: move.edit, uniform[:6], state, history)
    topology, edited = arrange(taxa, edited)
    log_hastings += jnp.where(borrows(topology), log_theta_density(edited.theta_rootward, eta, shape), 0.0).sum()
    log_hastings -= jnp.where(spare, log_theta_density(history.theta_rootward, eta, shape), 0.0).sum()
    sites, tip_of = {**state.sites, **free_values(taxa, topology, edited)}, state.genes.tip_of
    return unchanged(state)._replace(topology=topology, sites=sites, moved=moved[tip_of], log_hastings=log_hastings)


def rearrangement(
    name: str,
    edit: Part,
    response: Part,
    applies: Callable[[Model], bool] = lambda _: True,
    turns: Callable[[Workload], int] = lambda work: work.rearrangements,
) -> Move:
    """`edit` takes uniform variates, the state and its history. It gives the new history, the nodes whose path has changed,
    and the log Hastings ratio."""
    return Move(name, turns, METROPOLIS_HASTINGS, Part(rearrange), edit, response, False, applies, USEFUL_ACCEPTANCE)
