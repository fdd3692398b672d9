"""Birth and death of a flow between sisters, in exchange for the height of their split.

Just below their split such a flow changes next to nothing, whatever its share, and it has takers at many loci. So it cannot die by
losing them. Here the split comes down to the flow and absorbs it, or rises and leaves a flow where it was. No gene tree changes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from allopp_ppl.model.terms.term import Input
from allopp_ppl.moves.chain import Chain
from allopp_ppl.moves.chance import index_below, uniforms
from allopp_ppl.moves.flows.birth import Flow, flow_in, with_flow
from allopp_ppl.moves.flows.walk import reaching, rerouted
from allopp_ppl.moves.move import Move, Part, Turn
from allopp_ppl.moves.proposal import Proposal, unchanged
from allopp_ppl.moves.responses.respond import METROPOLIS_HASTINGS
from allopp_ppl.moves.responses.still import STILL
from allopp_ppl.trees.arrays import choose, first, put, select
from allopp_ppl.trees.flows import flows_taken, source_of
from allopp_ppl.trees.gene_tree import GeneTree, ancestors_at
from allopp_ppl.trees.segments import locate
from allopp_ppl.trees.species_tree import ends_in_speciation, siblings

RISE = 6.0  # the mean, in η/√loci: with a much longer one, the gene trees would tell the two histories apart


class Coins(NamedTuple):
    """Lineages of the receiver that join below the split go the same way, so one coin decides for them all."""

    leader: Int[Array, "*locus sequence"]  # the sequence whose coin it is
    chance: Float[Array, "*locus sequence"]  # of taking the flow


def _coins(tree: GeneTree, reaches: Bool[Array, " sequence"], span: Float[Array, " 2"], share: Array) -> Coins:
    """`span` runs from the flow to the split. A group that meets the donor's lineages there must take the flow, and any
    other of k lineages does so at the odds (γ / (1 − γ))^k."""
    sequence = jnp.arange(tree.capacity)
    at_flow, at_split = (own[:, None] == own[None, :] for own in (ancestors_at(tree, height) for height in span))
    group = at_split & reaches[None, :]
    lineages = (group & (first(at_flow) == sequence)[None, :]).sum(1)
    chance = jax.nn.sigmoid(-lineages * jnp.abs(jax.scipy.special.logit(share)))
    meets_donor = (at_split & ~reaches[None, :]).any(1)
    return Coins(jnp.where(reaches, first(group), sequence), reaches * jnp.where(meets_donor, 1.0, chance))


def _log_chance(coins: Coins, takes: Bool[Array, " sequence"]) -> Float[Array, ""]:
    is_leader = coins.leader == jnp.arange(len(takes))
    own = jnp.where(takes, coins.chance, 1 - coins.chance)
    return jnp.log(jnp.where(is_leader, own, takes == takes[coins.leader])).sum()


def _jump(turn: Turn, _: tuple, chain: Chain) -> Proposal:
    """On one slot: a birth if it is empty, and else a death."""
    model = turn.model
    taxa = model.spec.taxa
    state = chain.state
    topology, sites, genes = state[:3]
    before = model.segments(topology, sites)
    assert before.flows is not None
    uniform = uniforms(turn.key, 6)
    slot = index_below(uniform[0], model.spec.flows)
    old = flow_in(sites, slot)
    dies = old.ends[0] >= 0

    # The sisters, the flow between them, and the span from that to their split.
    could_receive = ends_in_speciation(taxa, topology.up) & (topology.strands == 1)
    old_height = before.flows.height[slot]
    old_donor, old_receiver = locate(before, jnp.maximum(old.ends, 0), jnp.full(2, old_height))
    receiver = jnp.where(dies, old_receiver, choose(uniform[1], could_receive))
    donor = siblings(topology.up)[receiver]
    split = topology.up[receiver]
    names: Bool[Array, "2 tip"] = topology.above[: taxa.tips, jnp.stack([donor, receiver])].T
    mean_rise = RISE * sites["eta"] / len(model.spec.loci) ** 0.5
    height = before.bottom[split]
    span = jnp.where(
        dies, jnp.stack([old_height, height]), jnp.stack([height, height - mean_rise * jnp.log(uniform[2])])
    )
    share = jnp.where(dies, old.share, uniform[3])
    log_birth = -(span[1] - span[0]) / mean_rise - jnp.log(mean_rise * could_receive.sum() * names.sum(1).prod())

    # The flows' heights are held as shares of the root's, which may be this split.
    heights = put(sites["node_height"], topology.heights.of_node[split], jnp.where(dies, span[0], span[1]))
    is_present = sites["flow_ends"][:, 0] >= 0
    factor = jnp.where(is_present, sites["node_height"][0] / heights[0], 1.0)
    born = Flow(jax.vmap(choose)(uniform[4:], names), span[0] / heights[0], share)
    sites = with_flow(
        sites | {"node_height": heights, "flow_height": sites["flow_height"] * factor},
        slot,
        select(dies, old._replace(ends=jnp.full(2, -1)), born),
    )
    log_hastings = jnp.log(factor).sum() + jnp.where(dies, 1, -1) * (log_birth + jnp.log(heights[0]))
    is_possible = could_receive[receiver] & (~dies | (old_donor == donor))

    # Who takes it.
    after = model.segments(topology, sites)
    taken = flows_taken(genes)
    reaches = (reaching(select(dies, before, after), slot, source_of(genes), taken) > 0) & genes.real_sequence
    coins = jax.vmap(_coins, (0, 0, None, None))(genes, reaches, span, share)
    tossed = jnp.take_along_axis(turn.locus_uniforms(genes.capacity), coins.leader, 1) < coins.chance
    takes = jnp.where(dies, (taken >> slot) & 1 > 0, tossed)
    proposal = unchanged(state)._replace(
        sites=sites,
        log_hastings=jnp.where(is_possible, log_hastings, -jnp.inf),
        locus_hastings=jnp.where(dies, 1, -1) * jax.vmap(_log_chance)(coins, takes),
    )
    return rerouted(proposal, after, genes, taken ^ takes << slot)


MOVES = [
    Move(
        "flow between sisters",
        METROPOLIS_HASTINGS,
        Part(_jump, Input.HISTORY | Input.OTHER_PARAMETERS | Input.ASSIGNMENT),
        response=STILL,
    )
]
