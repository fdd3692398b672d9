"""With the gene trees still, change a flow's share, height, ends or direction, or draw anew who takes which flow."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from allopp_ppl.model.terms.term import Input
from allopp_ppl.moves.chain import Chain
from allopp_ppl.moves.chance import logistic, uniforms
from allopp_ppl.moves.flows.birth import flow_in, with_flow
from allopp_ppl.moves.move import Move, Part, Turn
from allopp_ppl.moves.proposal import Proposal, unchanged
from allopp_ppl.moves.responses.respond import METROPOLIS_HASTINGS
from allopp_ppl.moves.responses.still import STILL
from allopp_ppl.moves.state import State
from allopp_ppl.trees.arrays import choose, first, put, select
from allopp_ppl.trees.flows import Passes, flows_taken, lineages_at, passes_of, routed, source_of, ways_of
from allopp_ppl.trees.gene_tree import GeneTree, ancestors_at, representatives
from allopp_ppl.trees.segments import Segments, locate
from allopp_ppl.trees.species_tree import Sites

SHARE_STEP = 1.0  # in the log odds
STEP_RANGE = 50  # steps in log height come in sizes from 1 down to this fraction


def some_flow(uniform: Array, sites: Sites) -> tuple[Int[Array, ""], Array]:
    """Its slot, and a log Hastings ratio that rules the move out if there is none."""
    is_present = sites["flow_ends"][:, 0] >= 0
    return choose(uniform, is_present), jnp.where(is_present.any(), 0.0, -jnp.inf)


def reaching(segments: Segments, slot: Array, source: Array, taken: Array) -> Int[Array, "locus sequence"]:
    """The flow's bit, for each sequence whose ancestors reach it."""
    passes = passes_of(segments)
    reaches = jax.vmap(partial(ways_of, segments, passes))(source, taken).reaches[:, first(passes.slot == slot)]
    return reaches << slot


def rerouted(proposal: Proposal, segments: Segments, genes: GeneTree, taken: Int[Array, "locus sequence"]) -> Proposal:
    genes = jax.vmap(partial(routed, segments, passes_of(segments)))(
        genes, source_of(genes), taken * genes.real_sequence
    )
    return proposal._replace(tip_of=genes.tip_of, route=genes.route)


def _share(turn: Turn, _: tuple, chain: Chain) -> Proposal:
    sites = chain.state.sites
    uniform = uniforms(turn.key, 2)
    slot, log_hastings = some_flow(uniform[0], sites)
    old = sites["flow_share"][slot]
    new = jax.nn.sigmoid(jax.scipy.special.logit(old) + SHARE_STEP * logistic(uniform[1]))
    log_hastings += jnp.log(new * (1 - new) / (old * (1 - old)))
    return unchanged(chain.state)._replace(
        sites=sites | {"flow_share": put(sites["flow_share"], slot, new)}, log_hastings=log_hastings
    )


def _reversed(turn: Turn, state: State, slot: Array, before: Segments, after: Segments) -> tuple[Array, Array]:
    """Where it is taken, the lineages that it met in the donor come the other way. The flows taken, and whether that leads back."""
    genes = state.genes
    source = source_of(genes)

    def turned(segments: Segments, taken: Array) -> Array:
        others = taken & ~(1 << slot)
        is_taken = (taken != others).any(1, keepdims=True)
        return others | reaching(segments, slot, source, others) * (is_taken & genes.real_sequence)

    taken = turned(after, flows_taken(genes))
    return taken, turn.model.shards.all((turned(before, taken) == flows_taken(genes)).all(1))


def _place(turn: Turn, _: tuple, chain: Chain) -> Proposal:
    """An end slides along the path of the tip that names it, so that tip changes too: to any, or to one below the same place."""
    model = turn.model
    state = chain.state
    uniform = uniforms(turn.key, 6)
    slot, log_hastings = some_flow(uniform[0], state.sites)
    flow = flow_in(state.sites, slot)
    before = model.segments(state.topology, state.sites)
    assert before.flows is not None
    kind = choose(uniform[1], jnp.array([0.5, 0.15, 0.25, 0.1]))  # the height, a name, an end, the direction

    step = (kind == 0) * STEP_RANGE ** -uniform[2] * logistic(uniform[3])
    end = (uniform[4] < 0.5).astype(int)
    segment = locate(before, jnp.maximum(flow.ends[end], 0)[None], before.flows.height[slot][None])[0]
    tip = choose(uniform[5], before.on_path[: model.spec.taxa.tips, segment] | (kind == 2))
    ends = jnp.stack([flow.ends, put(flow.ends, end, tip), put(flow.ends, end, tip), flow.ends[::-1]])[kind]
    sites = with_flow(state.sites, slot, flow._replace(ends=ends, height=flow.height * jnp.exp(step)))

    after = model.segments(state.topology, sites)
    taken, leads_back = select(
        kind == 3, _reversed(turn, state, slot, before, after), (flows_taken(state.genes), jnp.ones((), bool))
    )
    proposal = unchanged(state)._replace(sites=sites, log_hastings=jnp.where(leads_back, log_hastings + step, -jnp.inf))
    return rerouted(proposal, after, state.genes, taken)


def _tossed(
    segments: Segments, passes: Passes, tree: GeneTree, uniform: Array
) -> tuple[Int[Array, " sequence"], Array]:
    """The flows taken after a toss for each lineage that reaches one, and the log Hastings ratio."""
    coins = uniform.reshape(len(passes.slot), -1) < 0.5
    tip = source_of(tree)
    taken = jnp.zeros_like(tip)
    for flow, coin in enumerate(coins):
        lineage = ancestors_at(tree, passes.height[flow])
        takes = (
            coin[lineage] & segments.on_path[tip, passes.receiver[flow]] & passes.is_present[flow] & tree.real_sequence
        )
        tip = jnp.where(takes, passes.donor_tip[flow], tip)
        taken |= takes << passes.slot[flow]
    below = representatives(tree)
    old, new = (
        lineages_at(passes, tree, below, ways_of(segments, passes, source_of(tree), each).reaches)
        for each in (flows_taken(tree), taken)
    )
    return taken, (new - old).sum() * jnp.log(2.0)


def _toss(turn: Turn, _: tuple, chain: Chain) -> Proposal:
    """Several flows can share out the loci of one. A locus passes from one of them to another only if all its lineages do at once."""
    state = chain.state
    genes = state.genes
    segments = turn.model.segments(state.topology, state.sites)
    uniform = turn.locus_uniforms(turn.model.spec.flows * (2 * genes.capacity - 1))
    taken, ratio = jax.vmap(partial(_tossed, segments, passes_of(segments)))(genes, uniform)
    proposal = unchanged(state)._replace(moved=taken != flows_taken(genes), locus_hastings=ratio)
    return rerouted(
        proposal._replace(log_hastings=some_flow(uniforms(turn.key), state.sites)[1]), segments, genes, taken
    )


MOVES = [
    Move("flows tossed", METROPOLIS_HASTINGS, Part(_toss, Input.ASSIGNMENT), response=STILL),
    Move("flow's share", METROPOLIS_HASTINGS, Part(_share, Input.OTHER_PARAMETERS), response=STILL),
    Move("flow's place", METROPOLIS_HASTINGS, Part(_place, Input.HISTORY | Input.ASSIGNMENT), response=STILL),
]
