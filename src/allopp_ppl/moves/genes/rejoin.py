"""Cut one branch of a gene tree, and let the loose lineage join the rest again."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from allopp_ppl.model.coalescent import log_paralogues_last
from allopp_ppl.model.placement import with_depths
from allopp_ppl.trees.arrays import choose, once, put
from allopp_ppl.trees.gene_tree import (
    GeneTree,
    height_order_after,
    parents,
    regraft,
    renumber,
    reorder,
    representatives,
)
from allopp_ppl.trees.segments import Segments, first_arrival, locate, to_height, to_level

PATIENCE = 3.0  # the mean wait next door, in levels; the coalescent's is 1


class Levelled(NamedTuple):
    tree: GeneTree
    tip: Int[Array, " node"]  # a tip whose path passes through the node
    level: Float[Array, " node"]
    parent: Int[Array, " node"]
    log_factor: Float[Array, ""]  # on the plain coalescent, from which a loose lineage is drawn


def levelled(segments: Segments, tree: GeneTree) -> Levelled:
    tip = tree.tip_of[representatives(tree)]
    inner, _ = to_level(segments, tip[tree.capacity :], tree.height)
    level = jnp.concatenate([segments.tip_level[tree.tip_of], inner])
    return Levelled(tree, tip, level, parents(tree), log_paralogues_last(segments, tree))


def in_substitutions(segments: Segments | None, current: Levelled) -> GeneTree:
    """The tree with its depths. `segments` are needed only where lineages have rates."""
    tree = current.tree
    if segments is None:
        return tree
    return with_depths(segments, tree, locate(segments, current.tip[tree.capacity :], tree.height))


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


def rejoin(
    segments: Segments,
    current: Levelled,
    cut: Array,
    side: Array,
    uniform: Float[Array, " node"],
    next_door: Array | None = None,
) -> tuple[Levelled, Float[Array, ""], Int[Array, ""]]:
    """The new tree, the log of the coalescent's and Hastings' ratios together, and the cut coalescence's new place."""
    tree, tip, level, parent, old_factor = current
    n = current.tree.capacity
    loose, sibling = once((tree.children[cut, side], tree.children[cut, 1 - side]))

    node = jnp.arange(2 * n - 1)
    end = jnp.where(parent == node, jnp.inf, level[parent])
    end = put(end, sibling, end[n + cut])
    end = jnp.where(tree.real_node & (node != loose) & (node != n + cut), end, -jnp.inf)
    start = jnp.maximum(jnp.maximum(level, level[loose]), segments.level[segments.ancestor[tip[loose]]][tip])
    start, end = once((start, end))
    pruned = put(parent, sibling, jnp.where(parent[n + cut] == n + cut, sibling, parent[n + cut]))
    ways = [lambda: (*first_arrival(uniform, start, end), jnp.zeros(()))]
    ways += [] if next_door is None else [lambda: _next_door(uniform, pruned, sibling, level[n + cut], start, end)]
    target, arrival, log_ratio = jax.lax.switch(0 if next_door is None else next_door.astype(int), ways)
    height = to_height(segments, tip[loose][None], arrival[None])[0][0]

    moved = once(regraft(tree, cut, loose, target, height))
    in_order = ((moved.node_height[moved.children] < moved.height[:, None]).all(1) | ~tree.real).all()  # rounding
    rank, order = height_order_after(moved, cut)
    parent = put(put(pruned, n + cut, jnp.where(pruned[target] == target, n + cut, pruned[target])), target, n + cut)
    parent = once(jnp.concatenate([jnp.arange(n), n + rank]))[reorder(once(parent), order)]
    tip = put(tip, n + cut, tip[loose])
    level = put(level, n + cut, arrival)

    factor = once(log_paralogues_last(segments, moved))
    proposal = Levelled(renumber(moved, rank, order), reorder(tip, order), reorder(level, order), parent, factor)
    return proposal, jnp.where(in_order, log_ratio + factor - old_factor, -jnp.inf), rank[cut]
