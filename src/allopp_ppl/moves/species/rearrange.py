"""Turn an edit of the species history into a proposal."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from allopp_ppl.model.terms.term import Input
from allopp_ppl.moves.chain import Chain
from allopp_ppl.moves.chance import fold, uniforms
from allopp_ppl.moves.move import Move, Part, Turn
from allopp_ppl.moves.proposal import Proposal, unchanged
from allopp_ppl.moves.responses.respond import METROPOLIS_HASTINGS
from allopp_ppl.moves.species.refit_rates import refit_rates
from allopp_ppl.moves.species.spare_thetas import borrows, draw_theta, log_theta_density
from allopp_ppl.moves.state import State
from allopp_ppl.trees.anchors import anchored
from allopp_ppl.trees.species_tree import History, Topology, arrange, free_values, has_parent, is_passage, spread

USEFUL_ACCEPTANCE = 0.01


class Upkeep(NamedTuple):
    """What `rearrange` does for an edit."""

    spares: Bool[Array, ""] | bool = True  # if not, the edit must itself see to the θ that branches share
    refits_rates: Bool[Array, ""] | bool = False  # if not, the edit keeps every lineage, or only permutes their rates


def _with_refitted_rates(
    turn: Turn, state: State, history: History, new: tuple[Topology, History]
) -> tuple[Array, Array]:
    model = turn.model
    mean_clock_rate = (1 + state.sites.get("rate", jnp.zeros(0)).sum()) / len(model.spec.loci)
    sites = model.shards.total(turn.loci.weights.sum()) * mean_clock_rate
    old = state.topology, history
    return refit_rates(fold(turn.key, 1), model.spec.taxa, state.sites["lineage_sd"], sites, old, new)


def rearrange(turn: Turn, upkeep: Upkeep, chain: Chain) -> Proposal:
    state = chain.state
    model = turn.model
    taxa = model.spec.taxa
    eta = state.sites["eta"]
    shape = float(model.priors.rootward_shape)

    # Give every branch a θ of its own. One that shared its sibling's gets a spare, which is an auxiliary variable.
    history = spread(taxa, state.topology, state.sites)
    spare = borrows(taxa, state.topology) & upkeep.spares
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
        unused = borrows(taxa, topology) & upkeep.spares
        log_spares = jnp.where(unused, log_theta_density(arranged.theta, eta, shape), 0.0).sum()
        log_spares -= jnp.where(spare, log_theta_density(history.theta, eta, shape), 0.0).sum()
        log_rates = jnp.zeros(())
        if taxa.lineage_rates:
            rate, log_rates = jax.lax.cond(
                upkeep.refits_rates,
                lambda: _with_refitted_rates(turn, state, history, (topology, arranged)),
                lambda: (arranged.rate, log_rates),
            )
            arranged = arranged._replace(rate=rate)
        return unchanged(state)._replace(
            topology=topology,
            sites={**state.sites, **free_values(taxa, topology, arranged)},
            moved=jnp.append(moved[: taxa.tips], False)[state.genes.tip_of],
            log_hastings=log_hastings + log_spares + log_rates + log_umbrella,
        )

    # An edit that is ruled out is not renumbered.
    legs = is_passage(taxa) & has_parent(edited.up) & (edited.lineage == jnp.arange(taxa.segments))
    return jax.lax.cond(
        (log_hastings > -jnp.inf) & (legs.sum() <= 2 * taxa.max_hybridizations),
        proposed,
        lambda: unchanged(state)._replace(log_hastings=jnp.full((), -jnp.inf, float)),
    )


def rearrangement(name: str, edit: Part, response: Part, **upkeep: bool) -> Move:
    """`edit` takes the state and its history. It gives the new history, the nodes whose path has changed,
    and the log Hastings ratio. `upkeep` are fields of `Upkeep`."""
    proposal = Part(rearrange, Input.HISTORY, Upkeep(**upkeep))
    return Move(name, METROPOLIS_HASTINGS, proposal, edit, response, USEFUL_ACCEPTANCE)


def jump(name: str, edit: Part, response: Part, spares: bool = False) -> Move:
    """A change in the number of hybridizations. It is seldom accepted, yet nothing else does its job, so it never gives up its turns."""
    move = rearrangement(name, edit, response, spares=spares, refits_rates=True)
    return replace(move, useful_acceptance=Move.useful_acceptance, screened=True)
