"""The density of a gene tree in the table of segments."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from allopp_ppl.trees.arrays import once
from allopp_ppl.trees.gene_tree import GeneTree, representatives
from allopp_ppl.trees.segments import Segments, climb, locate


class Placement(NamedTuple):
    """Where a gene tree lies. It stays the same while every coalescence keeps to its segment."""

    segment: Int[Array, "*locus coalescence"]
    entering: Float[Array, "*locus coalescence"]  # lineages that enter the coalescence's segment
    leaving: Float[Array, "*locus segment"]
    fits: Bool[Array, "*locus"]  # false if two lineages join before their populations meet


def _place(segments: Segments, tree: GeneTree) -> Placement:
    tip = once(tree.tip_of[representatives(tree)[tree.children]])
    segment = locate(segments, tip[:, 0], tree.height)
    in_order = (tree.node_height[tree.children] < tree.height[:, None]).all(1)
    fits = (((tree.height >= segments.bottom[segments.ancestor[tip[:, 0], tip[:, 1]]]) & in_order) | ~tree.real).all()

    arrivals = (
        jnp.zeros(len(segments.top), jnp.float32)
        .at[segments.of_tip[tree.tip_of]]
        .add(tree.real_sequence.astype(jnp.float32))
    )
    inside = jnp.zeros(len(segments.top), jnp.float32).at[segment].add(tree.real.astype(jnp.float32))
    leaving = (arrivals - inside) @ segments.above.astype(jnp.float32)
    return once(Placement(segment, (leaving + inside)[segment].astype(float), leaving.astype(float), fits))


def _log_density(segments: Segments, tree: GeneTree, placement: Placement) -> Float[Array, ""]:
    """With n lineages entering a segment, its j-th coalescence gives −(n−j)·Λ(t) − log θ(t), and the m that leave it
    give −C(m,2)·Λ(top)."""
    segment, height = placement.segment, tree.height
    earlier = (segment[:, None] == segment[None, :]) & (height[:, None] < height[None, :]) & tree.real[:, None]
    gained, log_theta = climb(segments, segment, jnp.where(tree.real, height, segments.bottom[segment]))
    events = (placement.entering - 1 - once(earlier.sum(0, dtype=jnp.int32))) * gained + log_theta
    waiting = placement.leaving * (placement.leaving - 1) / 2 * segments.span
    return jnp.where(placement.fits, -jnp.where(tree.real, events, 0.0).sum() - waiting.sum(), -jnp.inf)


def place(segments: Segments, genes: GeneTree) -> Placement:
    return jax.vmap(_place, (None, 0))(segments, genes)


def log_coalescent(segments: Segments, genes: GeneTree, placement: Placement | None = None) -> Float[Array, " locus"]:
    placement = place(segments, genes) if placement is None else placement
    return jax.vmap(_log_density, (None, 0, 0))(segments, genes, placement)
