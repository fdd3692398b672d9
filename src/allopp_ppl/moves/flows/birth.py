"""Birth and death of a flow, and its trade with the strays that stand in for it.

A sequence that came by a flow looks like a stray from the donor, and chains find strays at once. So most births are aimed at a
stray, and turn those like it into takers of the new flow, with no change of any gene tree. A death turns its takers into strays.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from allopp_ppl.model.flows import fits_flows
from allopp_ppl.model.strays import at_home
from allopp_ppl.model.terms.term import Input
from allopp_ppl.moves.chain import Chain
from allopp_ppl.moves.chance import fold, index_below, log_logistic_density, logistic, uniforms
from allopp_ppl.moves.move import Move, Part, Turn
from allopp_ppl.moves.proposal import Proposal, unchanged
from allopp_ppl.moves.responses.respond import METROPOLIS_HASTINGS
from allopp_ppl.moves.responses.still import STILL
from allopp_ppl.moves.state import State
from allopp_ppl.thresholds import MOST_FLOWS
from allopp_ppl.trees.arrays import choose, first, put, select
from allopp_ppl.trees.flows import lineages_at, lowest_meeting, passes_of, receiving_tips, routes_through
from allopp_ppl.trees.gene_tree import GeneTree, representatives
from allopp_ppl.trees.segments import Segments
from allopp_ppl.trees.species_tree import Sites

AIMED = 0.5  # of the births, where there is anything to aim at
TAKEN_OVER = 0.95  # of the loci with such strays
NEAR_THE_CAP = 3.0  # an aimed height has the density of the highest of so many uniform ones


class Flow(NamedTuple):
    ends: Int[Array, " 2"]
    height: Float[Array, ""]  # as a share of the root's
    share: Float[Array, ""]


def flow_in(sites: Sites, slot: Array) -> Flow:
    return Flow(sites["flow_ends"][slot].astype(int), sites["flow_height"][slot], sites["flow_share"][slot])


def with_flow(sites: Sites, slot: Array, flow: Flow) -> Sites:
    is_own = (jnp.arange(len(sites["flow_ends"])) == slot)[:, None]
    return sites | {
        "flow_ends": jnp.where(is_own, flow.ends[None, :].astype(float), sites["flow_ends"]),
        "flow_height": put(sites["flow_height"], slot, flow.height),
        "flow_share": put(sites["flow_share"], slot, flow.share),
    }


def _routes_for(turn: Turn, segments: Segments, slot: Array, genes: GeneTree) -> Int[Array, "locus sequence"]:
    """For each sequence that is a stray from the donor's tip or could be, its route as a taker of this flow alone; else 0."""
    assert segments.flows is not None
    spec = turn.model.spec
    could = (genes.tip_of == segments.flows.ends[slot, 0]) & genes.real_sequence & spec.strays
    return jnp.where(could, routes_through(spec.taxa, segments, slot)[turn.loci.species], 0)


def _aims(turn: Turn, genes: GeneTree) -> Float[Array, "donor receiver"]:
    """The chance of each pair of tips: by the strays, and by the flows that the user has stated."""
    taxa = turn.model.spec.taxa
    species = turn.loci.species
    is_foreign = ~at_home(taxa, species, genes.tip_of) & (genes.route == 0) & genes.real_sequence
    counts = jnp.zeros((taxa.tips, len(taxa.subgenomes))).at[genes.tip_of, species].add(is_foreign * 1.0, mode="drop")
    weight = turn.model.shards.total(counts)[:, taxa.species_of_tip] ** 2
    stated = np.zeros(weight.shape)
    for pair in turn.model.spec.stated_flows:
        stated[pair] = 1.0
    weight += stated * (1 + weight.sum()) / max(stated.sum(), 1)
    return weight / jnp.maximum(weight.sum(), 1.0)


def _birth(
    turn: Turn, state: State, slot: Array, is_drawn: Array, given: Flow
) -> tuple[Flow, Int[Array, "locus sequence"], Array]:
    """For a state whose slot is empty: a flow, the routes that its strays could take, and the log density of proposing it."""
    model = turn.model
    tips = model.spec.taxa.tips
    genes = state.genes
    assert genes.route is not None
    root = state.sites["node_height"][0]
    uniform = uniforms(fold(turn.key, 0), 5)

    # The ends. An aimed flow lies below the lowest place where its strays join the others.
    aims = _aims(turn, genes)
    aimed = AIMED * aims.sum()
    is_aimed = uniform[0] < aimed
    pair = jnp.where(is_aimed, choose(uniform[1], aims.reshape(-1)), index_below(uniform[1], tips**2))
    ends = jnp.where(is_drawn, jnp.stack(jnp.divmod(pair, tips)), given.ends)
    is_like = (
        (genes.tip_of == ends[0])
        & (turn.loci.species == jnp.asarray(model.spec.taxa.species_of_tip)[ends[1]])
        & (genes.route == 0)
    )
    lowest = model.shards.whole(jax.vmap(lowest_meeting)(genes, is_like)).min()
    cap = jnp.minimum(lowest / root, 1.0)
    power = jnp.where(cap < 1, NEAR_THE_CAP, 1.0)
    height = jnp.where(is_drawn, jnp.where(is_aimed, cap * uniform[2] ** (1 / power), uniform[2]), given.height)
    of_aimed = (
        AIMED * aims[ends[0], ends[1]] * jnp.where(height < cap, power * (height / cap) ** (power - 1) / cap, 0.0)
    )
    log_density = jnp.log(of_aimed + (1 - aimed) / tips**2)

    # A locus can take it over if its gene tree allows that of all such strays together.
    segments = model.segments(state.topology, with_flow(state.sites, slot, Flow(ends, height, given.share)))
    passes = passes_of(segments)
    routes = jnp.where(genes.route == 0, _routes_for(turn, segments, slot, genes), 0)
    routes *= jax.vmap(partial(fits_flows, segments, passes))(genes._replace(route=genes.route | routes))[:, None]

    # The share is near that of the lineages there which would take it.
    own = first(passes.slot == slot)

    def lineages(tree: GeneTree, taking: Bool[Array, " sequence"]) -> Array:
        holds = jnp.stack([taking, segments.on_path[tree.tip_of, passes.receiver[own]]])
        return lineages_at(passes._replace(height=passes.height[own][None]), tree, representatives(tree), holds)

    counts = jnp.maximum(model.shards.total(jax.vmap(lineages)(genes, routes > 0).sum(0)), 0) + 0.7
    centre = jnp.log(counts[0] / counts[1])
    width = jnp.sqrt((1 / counts).sum())
    drawn = jax.nn.sigmoid(jnp.sign(uniform[3] - 0.5) * (centre + width * logistic(uniform[4])))
    share = jnp.where(is_drawn, drawn, given.share)
    odds = jax.scipy.special.logit(share)
    log_density += jnp.logaddexp(*(log_logistic_density((side - centre) / width) for side in (odds, -odds)))
    return Flow(ends, height, share), routes, log_density - jnp.log(2 * width * share * (1 - share))


def _log_takeover(
    turn: Turn, routes: Int[Array, "locus sequence"], taken: Int[Array, "locus sequence"]
) -> Float[Array, ""]:
    """The chance that just those are taken."""
    is_all, is_none = ((taken == each).all(1) for each in (routes, 0))
    chance = jnp.where(routes.any(1), TAKEN_OVER * is_all + (1 - TAKEN_OVER) * is_none, is_none)
    return turn.model.shards.total(jnp.log(chance).sum())


def _jump(turn: Turn, _: tuple, chain: Chain) -> Proposal:
    """On one slot. Where the number of flows is fixed, a death is followed by a birth."""
    spec = turn.model.spec
    state = chain.state
    genes = state.genes
    assert genes.route is not None
    slot = index_below(uniforms(turn.key), spec.flows)
    old = flow_in(state.sites, slot)
    dies = old.ends[0] >= 0
    is_born = ~dies | (not spec.infer_flows)

    # Take the old flow out. Its takers are then strays, and there is no way back if they are not those that a birth would find.
    taken = jnp.where((genes.route >> slot) & 1 > 0, genes.route, 0)
    absent = old._replace(ends=jnp.full(2, -1))
    without = state._replace(
        sites=with_flow(state.sites, slot, absent), genes=genes._replace(route=genes.route - taken)
    )
    if spec.infer_flows:
        forth = back = _birth(turn, without, slot, is_born, old)
    else:
        forth, back = (_birth(turn, without, slot, jnp.asarray(is_drawn), old) for is_drawn in (True, False))
    takes = forth[1] * (is_born & (turn.locus_uniforms(1) < TAKEN_OVER))
    log_hastings = jnp.where(dies, back[2] + _log_takeover(turn, back[1], taken), 0.0)
    log_hastings -= jnp.where(is_born, forth[2] + _log_takeover(turn, forth[1], takes), 0.0)
    sites = with_flow(state.sites, slot, select(is_born, forth[0], absent))
    return unchanged(state)._replace(sites=sites, route=genes.route - taken + takes, log_hastings=log_hastings)


def _round_trips(
    turn: Turn, segments: Segments, slot: Array, uniform: Array, genes: GeneTree
) -> Int[Array, "locus sequence"]:
    """For each of the donor's own sequences, its route as a stray from some tip of the receiver that the flow takes back home.

    A chain gets there if the sequence stood in for the flow before its birth, and no other move leads out."""
    assert segments.flows is not None
    taxa = turn.model.spec.taxa
    source = choose(uniform, receiving_tips(segments, slot)[: taxa.tips])
    is_own = (genes.tip_of == segments.flows.ends[slot, 0]) & at_home(taxa, turn.loci.species, genes.tip_of)
    return jnp.where(is_own & genes.real_sequence, source << MOST_FLOWS | 1 << slot, 0)


def _trade(turn: Turn, _: tuple, chain: Chain) -> Proposal:
    """At each locus, one or all of the sequences on the donor's tip gain or lose a route through the flow. That is symmetric."""
    state = chain.state
    genes = state.genes
    assert genes.route is not None
    is_present = state.sites["flow_ends"][:, 0] >= 0
    of_slot, of_kind, of_source = uniforms(turn.key, 3)
    slot = choose(of_slot, is_present)
    segments = turn.model.segments(state.topology, state.sites)
    routes = jnp.where(
        of_kind < 0.5, _routes_for(turn, segments, slot, genes), _round_trips(turn, segments, slot, of_source, genes)
    )
    either = (routes > 0) & ((genes.route == 0) | (genes.route == routes))
    uniform = turn.locus_uniforms(2)
    is_one = jnp.arange(genes.capacity)[None, :] == jax.vmap(choose)(uniform[:, 0], either)[:, None]
    moved = either & (is_one | (uniform[:, 1:] < 0.5))
    log_hastings = jnp.where(turn.model.shards.all(~moved.any(1)), -jnp.inf, 0.0)
    return unchanged(state)._replace(route=genes.route ^ routes * moved, moved=moved, log_hastings=log_hastings)


MOVES = [
    Move(
        "flow's birth or death",
        METROPOLIS_HASTINGS,
        Part(_jump, Input.HISTORY | Input.OTHER_PARAMETERS | Input.ASSIGNMENT),
        response=STILL,
    ),
    Move("flow or stray", METROPOLIS_HASTINGS, Part(_trade, Input.ASSIGNMENT), response=STILL),
]
