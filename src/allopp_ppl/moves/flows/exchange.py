"""Exchange a flow with the branch that it competes with: the receiver is grafted to the donor, and the flow comes from its old sister.

Every lineage there then takes the flow if it did not, and no gene tree changes. The new speciation and the new flow are put just
below the lowest coalescences that each must allow.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from allopp_ppl.model.terms.term import Input
from allopp_ppl.moves.chain import Chain
from allopp_ppl.moves.chance import fold, uniforms
from allopp_ppl.moves.flows.birth import Flow, flow_in, with_flow
from allopp_ppl.moves.flows.walk import reaching, rerouted, some_flow
from allopp_ppl.moves.move import Move, Part, Turn
from allopp_ppl.moves.proposal import Proposal
from allopp_ppl.moves.responses.still import STILL
from allopp_ppl.moves.species.rearrange import rearrangement
from allopp_ppl.moves.species.regraft import detach, graft, with_joint_moved
from allopp_ppl.moves.state import State
from allopp_ppl.trees.arrays import choose, first
from allopp_ppl.trees.flows import flows_taken, lowest_meeting, source_of
from allopp_ppl.trees.segments import locate
from allopp_ppl.trees.species_tree import History, ends_in_speciation, siblings

WIDEST_GAP = 0.3  # in log height, on average, below such a coalescence


class Exchange(NamedTuple):
    slot: Int[Array, ""]
    receiver: Int[Array, ""]  # nodes
    target: Int[Array, ""]
    joint_height: Float[Array, ""]
    flow: Flow  # with its height as such
    taken: Int[Array, "locus sequence"]
    log_hastings: Float[Array, ""]


class Cap(NamedTuple):
    height: Float[Array, ""]
    gap: Float[Array, ""]  # the mean, in log height, by which an event lies below it


def _cap(turn: Turn, state: State, marked: Bool[Array, "locus sequence"]) -> Cap:
    """The first of k coalescences comes about θ/k after the lineages have met, and a branch's θ is some times η."""
    lowest = turn.model.shards.whole(jax.vmap(lowest_meeting)(state.genes, marked))
    height = jnp.minimum(lowest.min(), state.sites["node_height"][0])
    wait = 3 * state.sites["eta"] / jnp.isfinite(lowest).sum()
    return Cap(height, jnp.minimum(wait / height, WIDEST_GAP))


def _exchange(turn: Turn, state: State) -> Exchange:
    model = turn.model
    taxa = model.spec.taxa
    topology = state.topology
    genes = state.genes
    segments = model.segments(topology, state.sites)
    assert segments.flows is not None
    uniform = uniforms(turn.key, 4)
    slot, log_hastings = some_flow(uniform[0], state.sites)
    flow = flow_in(state.sites, slot)
    height = segments.flows.height[slot]
    receiver = locate(segments, jnp.maximum(flow.ends[1:], 0), height[None])[0]
    joint = topology.up[receiver]
    sister = siblings(topology.up)[receiver]

    # The takers cap the new speciation, and the others the new flow. Where there are none, the root's height serves.
    bit = reaching(segments, slot, source_of(genes), flows_taken(genes)) * genes.real_sequence
    taken = flows_taken(genes) ^ bit
    old_cap, new_cap = (_cap(turn, state, own & bit > 0) for own in (flows_taken(genes), taken))
    joint_height = old_cap.height * uniform[1] ** old_cap.gap
    new_height = jnp.minimum(joint_height, new_cap.height) * uniform[2] ** new_cap.gap

    def log_density(joint_height: Array, flow_height: Array, of_joint: Cap, of_flow: Cap) -> Array:
        heights = jnp.stack([joint_height, flow_height])
        shares = heights / jnp.stack([of_joint.height, jnp.minimum(joint_height, of_flow.height)])
        gaps = jnp.stack([of_joint.gap, of_flow.gap])
        return jnp.where(shares < 1, jnp.log(shares) / gaps - jnp.log(heights * gaps), -jnp.inf).sum()

    log_hastings += log_density(segments.bottom[joint], height, new_cap, old_cap)
    log_hastings -= log_density(joint_height, new_height, old_cap, new_cap)

    # The graft is on the path of the old donor's tip, and the new donor's tip is any below the old sister.
    target = locate(segments, jnp.maximum(flow.ends[:1], 0), joint_height[None])[0]
    under: Bool[Array, "tip node"] = topology.above[: taxa.tips]
    log_hastings += jnp.log(under[:, sister].sum() / under[:, target].sum())
    is_simple = (
        ends_in_speciation(taxa, topology.up)[receiver]
        & (topology.strands[receiver] == 1)
        & (topology.strands[target] == 1)
    )
    is_apart = (
        ~topology.above[target, sister]  # from there, the way back would be a graft to an ancestor
        & ~topology.above[receiver, target]
        & (joint != taxa.nodes - 1)
        & (new_height > segments.bottom[receiver])
    )
    new = Flow(jnp.stack([choose(uniform[3], under[:, sister]), flow.ends[1]]), new_height, flow.share)
    return Exchange(
        slot, receiver, target, joint_height, new, taken, jnp.where(is_simple & is_apart, log_hastings, -jnp.inf)
    )


def _graft(turn: Turn, _: tuple, state: State, history: History) -> tuple[History, Bool[Array, " node"], Array]:
    exchange = _exchange(turn, state)
    node = jnp.arange(len(history.up))
    joint = history.up[exchange.receiver]
    up = graft(detach(history.up, node == joint, node == exchange.receiver), joint, exchange.target)
    sister = first((history.up == joint) & (node != exchange.receiver))
    return (
        with_joint_moved(history, up, exchange.joint_height, sister, joint, exchange.target),
        node < 0,
        exchange.log_hastings,
    )


def _turn_flow(turn: Turn, _: tuple, chain: Chain, proposal: Proposal) -> Proposal:
    """The root stays, so the flow's height is the same share of it both ways."""
    state = chain.state
    exchange = _exchange(replace(turn, key=fold(turn.key, 0)), state)  # with the key that `rearrange` gives the edit
    flow = exchange.flow._replace(height=exchange.flow.height / state.sites["node_height"][0])
    proposal = proposal._replace(sites=with_flow(proposal.sites, exchange.slot, flow))
    after = turn.model.segments(proposal.topology, proposal.sites)

    # Another flow may bring other lineages to its new place, and then a second exchange would not undo this one.
    genes = state.genes
    turned = reaching(after, exchange.slot, source_of(genes), exchange.taken) * genes.real_sequence
    leads_back = turn.model.shards.all((exchange.taken ^ turned == flows_taken(genes)).all(1))
    proposal = proposal._replace(log_hastings=jnp.where(leads_back, proposal.log_hastings, -jnp.inf))
    return rerouted(proposal, after, genes, exchange.taken)


MOVES = [
    replace(
        rearrangement("flow for branch", Part(_graft, Input.HISTORY), STILL),
        sequel=Part(_turn_flow, Input.ASSIGNMENT),
        useful_acceptance=Move.useful_acceptance,  # nothing else passes between the two descriptions
    )
]
