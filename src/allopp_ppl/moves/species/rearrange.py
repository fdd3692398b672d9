"""Turn an edit of the species history into a proposal."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jaxtyping import Array

from allopp_ppl.model.terms.term import Input
from allopp_ppl.moves.chain import Chain
from allopp_ppl.moves.chance import fold, uniforms
from allopp_ppl.moves.move import Move, Part, Turn
from allopp_ppl.moves.proposal import Proposal, unchanged
from allopp_ppl.moves.responses.respond import METROPOLIS_HASTINGS
from allopp_ppl.moves.species.spare_thetas import borrows, draw_theta, log_theta_density
from allopp_ppl.trees.anchors import anchored
from allopp_ppl.trees.species_tree import History, Topology, arrange, free_values, has_parent, is_passage, spread

USEFUL_ACCEPTANCE = 0.01


def rearrange(turn: Turn, with_spares: Array, chain: Chain) -> Proposal:
    state = chain.state
    model = turn.model
    taxa = model.spec.taxa
    eta = state.sites["eta"]
    shape = float(model.priors.rootward_shape)

    # Give every branch a θ of its own. One that shared its sibling's gets a spare, which is an auxiliary variable.
    history = spread(taxa, state.topology, state.sites)
    spare = borrows(taxa, state.topology) & with_spares
    drawn = draw_theta(uniforms(turn.key, taxa.segments), eta, shape)
    history = history._replace(theta=jnp.where(spare, drawn, history.theta)[history.lineage])

    # Edit the history, and read the model's free values back from it. Spares that go unused enter the ratio.
    edited, moved, log_hastings = replace(turn, key=fold(turn.key, 0)).call(lambda move: move.edit, state, history)

    def renumbered() -> tuple[Topology, History]:
        topology, arranged = arrange(taxa, edited)
        return anchored(taxa, topology, chain.tuning.anchors) if model.plan.anchored else topology, arranged

    def proposed() -> Proposal:
        is_same = (edited.up == history.up).all() & (edited.lineage == history.lineage).all()  # as after most slides
        topology, arranged = jax.lax.cond(is_same, lambda: (state.topology, edited), renumbered)
        log_weight = chain.tuning.umbrella.log_weight
        log_umbrella = log_weight[topology.hybridizations] - log_weight[state.topology.hybridizations]
        unused = borrows(taxa, topology) & with_spares
        log_spares = jnp.where(unused, log_theta_density(arranged.theta, eta, shape), 0.0).sum()
        log_spares -= jnp.where(spare, log_theta_density(history.theta, eta, shape), 0.0).sum()
        return unchanged(state)._replace(
            topology=topology,
            sites={**state.sites, **free_values(taxa, topology, arranged)},
            moved=jnp.append(moved[: taxa.tips], False)[state.genes.tip_of],
            log_hastings=log_hastings + log_spares + log_umbrella,
        )

    # An edit that is ruled out is not renumbered.
    legs = is_passage(taxa) & has_parent(edited.up) & (edited.lineage == jnp.arange(taxa.segments))
    return jax.lax.cond(
        (log_hastings > -jnp.inf) & (legs.sum() <= 2 * taxa.max_hybridizations),
        proposed,
        lambda: unchanged(state)._replace(log_hastings=jnp.full((), -jnp.inf, float)),
    )


def rearrangement(name: str, edit: Part, response: Part, with_spares: bool = True) -> Move:
    """`edit` takes the state and its history. It gives the new history, the nodes whose path has changed,
    and the log Hastings ratio. Without spares, it must itself see to the θ that branches share."""
    return Move(
        name, METROPOLIS_HASTINGS, Part(rearrange, Input.HISTORY, with_spares), edit, response, USEFUL_ACCEPTANCE
    )


def jump(name: str, edit: Part, response: Part, with_spares: bool = False) -> Move:
    """A change in the number of hybridizations. It is seldom accepted, yet nothing else does its job, so it never gives up its turns."""
    return replace(rearrangement(name, edit, response, with_spares), useful_acceptance=Move.useful_acceptance)
