"""A gene tree with its assignment. A leading axis over loci holds them all."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Shaped

from allopp_ppl.thresholds import TABLE_SEQUENCES
from allopp_ppl.trees.arrays import ancestry, invert, once, put, ranks, unrolls


class GeneTree(NamedTuple):
    """With room for n sequences, node i < n is a sequence and node n + j is coalescence j.

    Only the first `size` sequences and `size - 1` coalescences are real. A coalescence comes after its children.
    Between sweeps, and for the moves that cut branches, they are in height order.
    """

    children: Int[Array, "*locus coalescence 2"]
    height: Float[Array, "*locus coalescence"]
    tip_of: Int[Array, "*locus sequence"]  # the MUL-tree tip of each sequence: the assignment
    deviate: Float[Array, "*locus branch"]  # standard normal, for the rate above each node; empty under a strict clock
    size: Int[Array, "*locus"]
    pendant: Float[Array, "*locus stray"]  # the substitutions that a paralogue has of its own; empty without strays
    slot: Int[Array, "*locus coalescence"] | None = (
        None  # each one's number when its partials were stored, in `path_pruning`
    )
    depth: Float[Array, "*locus node"] | None = None  # where lineages have rates, while a likelihood is computed
    second_allele: Float[Array, "*locus sequence"] | None = (
        None  # fixed substitutions that a row of a consensus has of its own
    )
    route: Int[Array, "*locus sequence"] | None = None  # where there may be flows: see `flows.py`

    @property
    def capacity(self) -> int:
        return self.tip_of.shape[-1]

    @property
    def real(self) -> Bool[Array, "*locus coalescence"]:
        return jnp.broadcast_to(jnp.arange(self.capacity - 1), self.height.shape) < self.size[..., None] - 1

    @property
    def real_sequence(self) -> Bool[Array, "*locus sequence"]:
        return jnp.broadcast_to(jnp.arange(self.capacity), self.tip_of.shape) < self.size[..., None]

    @property
    def real_node(self) -> Bool[Array, "*locus node"]:
        return jnp.concatenate([self.real_sequence, self.real], -1)

    @property
    def node_height(self) -> Float[Array, "*locus node"]:
        return jnp.concatenate([jnp.zeros(self.tip_of.shape), self.height], -1)

    @property
    def length(self) -> Float[Array, "*locus"]:
        """Each coalescence tops two branches and, but for the root, is the foot of one. By depths, if it has them."""
        if self.depth is None:
            return jnp.where(self.real, self.height, 0.0).sum(-1) + self.root_height
        tips, inner = jnp.split(jnp.where(self.real_node, self.depth, 0.0), [self.capacity], -1)
        return inner.sum(-1) + inner.max(-1) - tips.sum(-1)

    @property
    def root_height(self) -> Float[Array, "*locus"]:
        return jnp.where(self.real, self.height, 0.0).max(-1)


def at_each(genes: GeneTree, function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of one locus, made to take arguments that have a leading axis over the loci if `genes` do."""
    return jax.vmap(function) if genes.size.ndim else function


def parents(tree: GeneTree) -> Int[Array, " node"]:
    """Each node's parent. The root and the padding are their own."""
    n = tree.capacity
    node = jnp.arange(2 * n - 1, dtype=jnp.int32)
    if n > TABLE_SEQUENCES:
        children = jnp.where(tree.real[:, None], tree.children, len(node))
        return once(node.at[children].set(node[n:, None], mode="drop").astype(int))
    children = jnp.where(tree.real[:, None], tree.children, -1).astype(jnp.int32)
    is_child = (children[:, 0, None] == node[None, :]) | (children[:, 1, None] == node[None, :])
    return once(jnp.maximum(jnp.where(is_child, node[n:, None], 0).max(0), node).astype(int))


def ancestors_at(tree: GeneTree, height: Array) -> Int[Array, " sequence"]:
    """For each sequence, the node at the foot of the branch that its ancestors are on at this height."""
    parent = parents(tree)
    leap = jnp.where(tree.node_height[parent] < height, parent, jnp.arange(len(parent)))
    for _ in range(tree.capacity.bit_length()):
        leap = once(leap[leap])
    return leap[: tree.capacity]


def nesting(tree: GeneTree) -> Bool[Array, "coalescence coalescence"]:
    """Entry [i, j] says that coalescence j is i or lies above it."""
    return ancestry(parents(tree)[tree.capacity :] - tree.capacity)


def representatives(tree: GeneTree) -> Int[Array, " node"]:
    """One sequence below each node, found by leaping down the first children."""
    below = jnp.concatenate([jnp.arange(tree.capacity), tree.children[:, 0]])
    for _ in range((tree.capacity - 2).bit_length()):
        below = once(below)
        below = below[below]
    return once(below)


def joined_tips(tree: GeneTree) -> Int[Array, "coalescence 2"]:
    """For each coalescence, the tip of one sequence below each child."""
    return once(tree.tip_of[representatives(tree)[tree.children]])


def height_order(tree: GeneTree) -> tuple[Int[Array, " coalescence"], Int[Array, " coalescence"]]:
    """The rank of each coalescence, and the coalescence of each rank."""
    rank = ranks(jnp.where(tree.real, tree.height, jnp.inf))
    return rank, invert(rank)


def height_order_after(tree: GeneTree, moved: Array) -> tuple[Int[Array, " coalescence"], Int[Array, " coalescence"]]:
    """As `height_order`, where only one coalescence is out of its place."""
    index = jnp.arange(tree.capacity - 1)
    place = once((tree.real & (tree.height < tree.height[moved])).sum())

    def shifted(source: Array, target: Array) -> Array:
        closed = index - (index > source)
        return jnp.where(index == source, target, closed + (closed >= target))

    return once((shifted(moved, place), shifted(place, moved)))


def reorder(values: Shaped[Array, " node"], order: Int[Array, " coalescence"]) -> Shaped[Array, " node"]:
    """Values over the nodes, after the coalescences were put in `order`."""
    n = len(order) + 1
    return jnp.concatenate([values[:n], values[n:][order]]) if len(values) else values


def renumber(tree: GeneTree, rank: Int[Array, " coalescence"], order: Int[Array, " coalescence"]) -> GeneTree:
    tree, new_name = once((tree, jnp.concatenate([jnp.arange(tree.capacity), tree.capacity + rank])))
    return tree._replace(
        children=new_name[tree.children[order]],
        height=tree.height[order],
        deviate=reorder(tree.deviate, order),
        slot=None if tree.slot is None else tree.slot[order],
    )


def sort_by_height(tree: GeneTree) -> GeneTree:
    return renumber(tree, *height_order(tree))


def from_joins(tree: GeneTree, joins: Int[Array, "coalescence 2"]) -> GeneTree:
    """The tree in which, at `tree.height[j]`, the lineages of the two sequences `joins[j]` coalesce."""
    _, order = height_order(tree)

    def join(top: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        node, pair = step
        children = top[pair]
        return jnp.where((top == children[0]) | (top == children[1]), node, top), children

    n = tree.capacity
    _, children = jax.lax.scan(join, jnp.arange(n), (jnp.arange(n, 2 * n - 1), joins[order]), unroll=unrolls())
    children = jnp.where(tree.real[:, None], children, 0)
    return tree._replace(children=children, height=tree.height[order], deviate=reorder(tree.deviate, order))


def regraft(tree: GeneTree, coalescence: Array, loose: Array, target: Array, height: Array) -> GeneTree:
    """Move `coalescence`, with its child `loose`, to the branch above `target`. The result is not yet sorted."""
    node = tree.capacity + coalescence
    sibling = tree.children[coalescence].sum() - loose
    children = jnp.where(tree.children == node, sibling, tree.children)
    children = jnp.where(children == target, node, children)
    own_row = (jnp.arange(len(children)) == coalescence)[:, None]
    children = jnp.where(own_row, jnp.stack([loose, target])[None, :], children)
    return tree._replace(
        children=jnp.where(tree.real[:, None], children, 0), height=put(tree.height, coalescence, height)
    )
