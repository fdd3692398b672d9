"""Where the gene trees lie in the table of segments."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from allopp_ppl.trees.arrays import as_one_kernel, first, once, over_loci
from allopp_ppl.trees.flows import depths_through
from allopp_ppl.trees.gene_tree import GeneTree, at_each, joined_tips
from allopp_ppl.trees.segments import Segments, ascend, ascend_at_once, depth_in

Counts = Float[Array, "segment locus"]


class Placement(NamedTuple):
    """It stays the same while every coalescence keeps to its segment."""

    segment: Int[Array, "*locus coalescence"]
    meeting: Int[Array, "*locus coalescence"]  # the lowest segment in which it could be
    fits: Bool[Array, "*locus"]  # false if two lineages join before their populations meet
    leaving: Float[Array, "*locus segment"]  # lineages, at the top


def meetings(segments: Segments, tree: GeneTree) -> Int[Array, " coalescence"]:
    tip = joined_tips(tree)
    return once(segments.ancestor[tip[:, 0], tip[:, 1]])


def _fits(segments: Segments, tree: GeneTree, meeting: Int[Array, " coalescence"]) -> Bool[Array, ""]:
    below = once(tree.node_height)[tree.children]
    fits = (tree.height >= segments.bottom[meeting]) & (jnp.maximum(below[:, 0], below[:, 1]) < tree.height)
    return (fits | ~tree.real).all()


def _by_walking(segments: Segments, tree: GeneTree) -> tuple[Array, Array, Array]:
    meeting = meetings(segments, tree)
    segment = ascend(segments, meeting, once(jnp.where(tree.real, tree.height, 0.0)), segments.top)
    return segment, meeting, _fits(segments, tree, meeting)


def _gains(segments: Segments, genes: GeneTree, segment: Array) -> tuple[Array, Array]:
    """Each sequence adds a lineage to its segment, and each coalescence takes one away."""
    gain = jnp.concatenate([genes.real_sequence.astype(jnp.int32), -genes.real.astype(jnp.int32)], -1)
    return jnp.concatenate([segments.of_tip[genes.tip_of], segment], -1), gain


def _by_tables(segments: Segments, tree: GeneTree, meeting: Int[Array, " coalescence"] | None) -> Placement:
    meeting = meetings(segments, tree) if meeting is None else meeting
    segment = ascend_at_once(segments, meeting, jnp.where(tree.real, tree.height, 0.0), segments.top)
    leaving = lineages_leaving(segments, *_gains(segments, tree, segment), False)
    return Placement(segment, meeting, _fits(segments, tree, meeting), leaving)


def with_depths(segments: Segments, genes: GeneTree, segment: Int[Array, "*locus coalescence"]) -> GeneTree:
    """The gene trees as the likelihood needs them where lineages have rates."""
    if segments.rate is None:
        return genes
    of_node = jnp.concatenate([segments.of_tip[genes.tip_of], segment], -1)
    depth = once(depth_in(segments, of_node, genes.node_height))
    if segments.flows is None or genes.route is None:
        return genes._replace(depth=depth)
    through = at_each(genes, partial(depths_through, segments))
    return genes._replace(depth=jax.lax.cond(genes.route.any(), lambda: through(genes), lambda: depth))


def _hand_up(root: Array, up: Int[Array, " segment"], counts: Counts) -> Counts:
    """Add each segment's counts to the next. A binary node follows those below it, and passages lie past the root."""

    def step(carry: tuple[Array, Array, Counts]) -> tuple[Array, Array, Counts]:
        node, segment, counts = carry
        above = up[segment]
        counts = jax.lax.dynamic_update_index_in_dim(counts, once(counts[above] + counts[segment]), above, 0)
        return node + (above <= root), jnp.where(above <= root, node + 1, above), counts

    return jax.lax.while_loop(lambda carry: carry[0] < root, step, (0 * root, 0 * root, counts))[2]


def lineages_leaving(
    segments: Segments, segment: Int[Array, "*rows event"], gain: Int[Array, "*rows event"], by_walking: bool
) -> Float[Array, "*rows segment"]:
    """At each segment's top, given events that each add so many lineages to a segment. One walk serves all the rows."""
    if not by_walking:
        return once((segments.above[segment] * gain[..., None]).sum(-2, dtype=jnp.int32).astype(float))
    *rows, events = segment.shape
    count = segment.size // events
    size = len(segments.up)
    cell = segment.reshape(count, events) * count + jnp.arange(count)[:, None]
    gain = gain.reshape(count, events).astype(jnp.float32)
    net = jnp.zeros(size * count, jnp.float32).at[cell].add(gain, mode="promise_in_bounds").reshape(size, count)
    # By the topology alone: a diverging trajectory can make any height endless, and the walk must still end.
    root = first(segments.above[0] & (segments.up == jnp.arange(size)))
    return once(as_one_kernel(_hand_up, root, segments.up, net).T.astype(float).reshape(*rows, size))


def place(
    segments: Segments,
    genes: GeneTree,
    one_kernel: bool = False,
    meeting: Int[Array, "locus coalescence"] | None = None,
) -> Placement:
    """`one_kernel` walks, which is less work than the tables but has no fixed length. Those are spared a known `meeting`."""
    segments, genes = jax.lax.stop_gradient((segments, genes))
    if not one_kernel:
        return jax.vmap(_by_tables, (None, 0, 0))(segments, genes, meeting)
    segment, meeting, fits = over_loci(one_kernel, _by_walking, (segments,), (genes,))
    return Placement(segment, meeting, fits, lineages_leaving(segments, *_gains(segments, genes, segment), True))
