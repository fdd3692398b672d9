"""Cut a branch of each gene tree and let the loose lineage join the rest again: SPR, and NNI next door.

It joins `ANYWHERE`, as the coalescent would, and then the likelihood alone decides. That seldom finds a place which the
sequences favour and the coalescent does not, so it may also go `NEXT_DOOR`: to a branch that touches the one it left.
`FROM_LEGS` is `ANYWHERE` with most cuts between a subtree's root and its parents, where coalescences hold a hybridization
in place.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from allopp_ppl.model.coalescent import log_coalescent
from allopp_ppl.model.substitution import process_of
from allopp_ppl.moves import state as metropolis
from allopp_ppl.moves.chain import Chain
from allopp_ppl.moves.chance import fold, index_below, uniforms
from allopp_ppl.moves.move import Move, Part, Turn
from allopp_ppl.moves.state import Tally
from allopp_ppl.moves.workload import Workload, between
from allopp_ppl.trees.arrays import choose, once, put, select
from allopp_ppl.trees.gene_tree import GeneTree, height_order, parents, regraft, renumber, reorder, representatives
from allopp_ppl.trees.segments import Segments, first_arrival, to_height, to_level
from allopp_ppl.trees.species_tree import Topology
from allopp_ppl.trees.taxa import Taxa

ANYWHERE, NEXT_DOOR, FROM_LEGS = range(3)
PATIENCE = 3.0  # the mean wait next door, in levels; the coalescent's is 1
DEEP_SHARE = 0.4  # of the cuts go to the oldest third of the coalescences, which hold the species heights in place
LEG_WEIGHT = 8.0  # against 1 for any other coalescence
LOCI_A_LEG_CUT, MOST_LEG_CUTS = 8, 16
SMALL_TREE = 8  # sequences, among which the coalescent soon proposes any place


class Levelled(NamedTuple):
    tree: GeneTree
    tip: Int[Array, " node"]  # a tip whose path passes through the node
    level: Float[Array, " node"]


def levelled(segments: Segments, tree: GeneTree) -> Levelled:
    tip = tree.tip_of[representatives(tree)]
    inner, _ = to_level(segments, tip[tree.capacity :], tree.height)
    return Levelled(tree, tip, jnp.concatenate([segments.tip_level[tree.tip_of], inner]))


def _next_door(
    uniform: Array, parent: Int[Array, " node"], origin: Array, level: Array, start: Array, end: Array
) -> tuple[Array, Array, Array]:
    """A neighbour of `origin` in the pruned tree, a level on it, and the log of the coalescent's and Hastings' ratios."""
    node = jnp.arange(len(parent))

    def neighbours(branch: Array) -> Bool[Array, " node"]:
        touch = (parent == branch) | (node == parent[branch]) | (parent == parent[branch])
        return once(touch & (node != branch) & (start < end))

    forward = neighbours(origin)
    target = choose(uniform[0], forward)
    both = jnp.stack([origin, target])
    floor, mass = once((start[both], -jnp.expm1((start[both] - end[both]) / PATIENCE)))
    arrival = jnp.where(forward.any(), floor[1] - PATIENCE * jnp.log1p(-uniform[1] * mass[1]), level)
    levels = once(jnp.stack([level, arrival]))
    exposure = jnp.maximum(jnp.minimum(levels[:, None], end[None, :]) - start[None, :], 0.0).sum(1)
    weight = (
        -exposure + (levels - floor) / PATIENCE + jnp.log(mass * jnp.stack([neighbours(target).sum(), forward.sum()]))
    )
    return jnp.where(forward.any(), target, origin), arrival, jnp.where(forward.any(), weight[1] - weight[0], -jnp.inf)


def _leg_ends(taxa: Taxa, segments: Segments, topology: Topology) -> Float[Array, "2 tip"]:
    """The heights between which each tip's path runs next to hybridizations: an empty span for a diploid."""
    passes = segments.on_path & ((topology.up >= taxa.nodes) | (jnp.arange(taxa.segments) >= taxa.nodes))[None, :]
    low = jnp.where(passes, segments.bottom[None, :], jnp.inf).min(1)
    return jnp.stack([low, jnp.where(passes, segments.top[None, :], 0.0).max(1)])


def _cut_chances(leg_ends: Float[Array, "2 tip"], current: Levelled) -> Float[Array, " coalescence"]:
    tree = current.tree
    low, high = leg_ends[:, current.tip[tree.capacity :]]
    weight = tree.real * jnp.where((low < tree.height) & (tree.height < high), LEG_WEIGHT, 1.0)
    return once(weight / weight.sum())


def _propose(
    segments: Segments, leg_ends: Array | None, where: Array, current: Levelled, uniform: Array
) -> tuple[Levelled, Array]:
    tree, tip, level = current
    n, count = tree.capacity, tree.size - 1
    deep = (count + 2) // 3
    cut = count - 1 - index_below(uniform[0], jnp.where(uniform[1] < DEEP_SHARE, deep, count))
    if leg_ends is not None:
        chances = _cut_chances(leg_ends, current)
        cut = jnp.where(where == FROM_LEGS, choose(uniform[0], chances), cut)
    cut, side = once((cut, index_below(uniform[2], 2)))
    loose, sibling = once((tree.children[cut, side], tree.children[cut, 1 - side]))

    node, parent = jnp.arange(2 * n - 1), parents(tree)
    end = jnp.where(parent == node, jnp.inf, level[parent])
    end = put(end, sibling, end[n + cut])
    end = jnp.where(tree.real_node & (node != loose) & (node != n + cut), end, -jnp.inf)
    start = jnp.maximum(jnp.maximum(level, level[loose]), segments.level[segments.ancestor[tip[loose]]][tip])
    start, end = once((start, end))
    pruned = put(parent, sibling, jnp.where(parent[n + cut] == n + cut, sibling, parent[n + cut]))
    target, arrival, log_ratio = jax.lax.cond(
        where != NEXT_DOOR,
        lambda: (*first_arrival(uniform[3:], start, end), jnp.zeros(())),
        lambda: _next_door(uniform[3:], pruned, sibling, level[n + cut], start, end),
    )
    height = to_height(segments, tip[loose][None], arrival[None])[0][0]

    moved = once(regraft(tree, cut, loose, target, height))
    in_order = ((moved.node_height[moved.children] < moved.height[:, None]).all(1) | ~tree.real).all()  # rounding
    rank, order = height_order(moved)
    tip, level = put(tip, n + cut, tip[loose]), put(level, n + cut, arrival)

    def log_chance(place: Array) -> Array:
        return jnp.log((1 - DEEP_SHARE) / count + DEEP_SHARE * (place >= count - deep) / deep)

    proposal = Levelled(renumber(moved, rank, order), reorder(tip, order), reorder(level, order))
    back, forth = log_chance(rank[cut]), log_chance(cut)
    if leg_ends is not None:
        back = jnp.where(where == FROM_LEGS, jnp.log(_cut_chances(leg_ends, proposal)[rank[cut]]), back)
        forth = jnp.where(where == FROM_LEGS, jnp.log(chances[cut]), forth)
    return proposal, jnp.where(in_order, log_ratio + back - forth, -jnp.inf)


def recoalesce(turn: Turn, where: Array, chain: Chain) -> tuple[Chain, Tally]:
    key, model, loci, state = turn.key, turn.model, turn.loci, chain.state
    segments, process = model.segments(state.topology, state.sites), process_of(model.spec, state.sites)
    shape = len(state.log_likelihood), 2 * state.genes.capacity + 3
    leg_ends = (
        _leg_ends(model.spec.taxa, segments, state.topology)
        if model.execution.glides and model.spec.taxa.is_network
        else None
    )
    propose = jax.vmap(partial(_propose, segments, leg_ends, where))

    def step(index: Array, carry: tuple[Levelled, Array, Tally]) -> tuple[Levelled, Array, Tally]:
        current, likelihood, total = carry
        uniform = once(uniforms(fold(key, index), *shape))
        proposal, log_hastings = propose(current, uniform[:, 1:])
        proposed = model.log_likelihood(loci, process, proposal.tree)
        change = jnp.where(log_hastings > -jnp.inf, proposed - likelihood, -jnp.inf)
        accepted, tally = metropolis.decide(uniform[:, 0], change, log_hastings)
        return *select(accepted, (proposal, proposed), (current, likelihood)), jax.tree.map(jnp.add, total, tally)

    start = jax.vmap(levelled, (None, 0))(segments, state.genes), state.log_likelihood, Tally(*jnp.zeros(3))
    (genes, _, _), likelihood, tally = jax.lax.fori_loop(0, turn.effort.recoalescences, step, start)
    state = state._replace(genes=genes, log_likelihood=likelihood, log_coalescent=log_coalescent(segments, genes))
    return chain._replace(state=state), tally


def _turns_in_legs(work: Workload) -> int:
    """The next glide gets no further than the last until the coalescences in the legs have been drawn anew."""
    cuts = min(work.loci / LOCI_A_LEG_CUT, MOST_LEG_CUTS)
    return work.glides * between(1, cuts / work.recoalescences, MOST_LEG_CUTS // 2)


MOVES = [
    Move("recoalesce", lambda work: 2 * work.breadth, Part(recoalesce, ANYWHERE, prunes=True)),
    Move(
        "recoalesce in legs",
        _turns_in_legs,
        Part(recoalesce, FROM_LEGS, prunes=True),
        applies=lambda model: model.execution.glides and model.spec.taxa.is_network,
    ),
    Move(
        "exchange",
        lambda work: (2 if work.sequences > SMALL_TREE else 1) * work.breadth**2,
        Part(recoalesce, NEXT_DOOR, prunes=True),
    ),
]
