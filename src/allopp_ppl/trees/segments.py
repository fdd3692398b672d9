"""The table of segments to which both species models reduce, and time measured in coalescent units along it.

The *level* of a point is Λ = ∫dt/θ from the species root to it, negative below the root. One pair of lineages coalesces
at rate 1 in levels, and two paths agree on the level wherever they run together.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from allopp_ppl.trees.arrays import first, once
from allopp_ppl.trees.species_tree import History, Topology, is_leg
from allopp_ppl.trees.taxa import Taxa


class Segments(NamedTuple):
    """Segment i starts at node i of the MUL-tree. The legs follow, from their hybridizations up."""

    bottom: Float[Array, " segment"]
    length: Float[Array, " segment"]  # the root's is endless: it holds the root's height, as a scale
    top: Float[Array, " segment"]
    theta: Float[Array, " segment"]  # at the bottom
    slope: Float[Array, " segment"]
    span: Float[Array, " segment"]  # in levels; 0 for the root's
    level: Float[Array, " segment"]  # of the bottom
    on_path: Bool[Array, "tip segment"]
    ancestor: Int[Array, "tip tip"]  # the segment in which two tips' paths first meet


def _log1p_over(z: Array) -> Array:
    small = jnp.abs(z) < 1e-5
    safe = jnp.where(small, 1.0, z)
    return jnp.where(small, 1 - z / 2 + z * z / 3, jnp.log1p(safe) / safe)


def _climb(rise: Array, theta: Array, slope: Array) -> tuple[Array, Array]:
    """Λ gained, and log(θ/θ₀), after `rise` along θ = θ₀ + slope·t."""
    growth = slope * rise / theta
    ratio = _log1p_over(growth)
    return rise / theta * ratio, growth * ratio


def segments_of(taxa: Taxa, topology: Topology, history: History) -> Segments:
    m, nodes = taxa.tips, taxa.nodes
    leg, is_root = is_leg(topology), jnp.arange(nodes) == nodes - 1
    ceiling = history.height[topology.parent]
    bottom, top = history.height, jnp.where(leg, history.hybrid_height, ceiling)
    theta = jnp.concatenate([history.theta_tip, history.theta_rootward[topology.children].sum(1)])
    theta_top = jnp.where(is_root, theta, jnp.where(leg, history.theta_hybrid, history.theta_rootward))

    legs = jnp.concatenate([topology.hybrids.owner, topology.twin[topology.hybrids.owner]])
    active = jnp.tile(topology.hybrids.active, 2)
    bottom = jnp.concatenate([bottom, jnp.where(active, history.hybrid_height[legs], 0.0)])
    top = jnp.concatenate([top, jnp.where(active, ceiling[legs], 1.0)])
    theta, theta_top = (jnp.concatenate([values, history.theta_rootward[legs]]) for values in (theta, theta_top))
    endless = jnp.arange(len(bottom)) == nodes - 1
    length = jnp.where(endless, bottom, top - bottom)
    slope = (theta_top - theta) / length
    span = jnp.where(jnp.concatenate([~is_root, active]), _climb(length, theta, slope)[0], 0.0)

    passes = jnp.concatenate([topology.above, topology.above[:, legs] & active[None, :]], 1)
    level = -jnp.where(passes, span[None, :], 0.0).sum(1)
    level = jnp.concatenate([level, level[legs] + span[legs]])
    top = jnp.where(endless, jnp.inf, top)
    return once(Segments(bottom, length, top, theta, slope, span, level, passes[:m], topology.ancestor))


def locate(segments: Segments, tip: Int[Array, " point"], height: Float[Array, " point"]) -> Int[Array, " point"]:
    """The segment that the path from each `tip` has reached at `height`."""
    within = (segments.bottom[None, :] <= height[:, None]) & (height[:, None] < segments.top[None, :])
    return first(segments.on_path[tip] & within)


def climb(segments: Segments, segment: Array, height: Array) -> tuple[Array, Array]:
    """Λ from the bottom of `segment` up to `height`, and log θ there."""
    gained, log_growth = _climb(height - segments.bottom[segment], segments.theta[segment], segments.slope[segment])
    return gained, jnp.log(segments.theta)[segment] + log_growth


def to_level(segments: Segments, tip: Int[Array, " point"], height: Float[Array, " point"]) -> tuple[Array, Array]:
    """The level, and log θ, at `height` on the path from `tip`."""
    segment = locate(segments, tip, height)
    gained, log_theta = climb(segments, segment, height)
    return segments.level[segment] + gained, log_theta


def to_height(segments: Segments, tip: Int[Array, " point"], level: Float[Array, " point"]) -> tuple[Array, Array]:
    """The height, and log θ, at `level` on the path from `tip`."""
    reached = segments.on_path[tip] & (segments.level[None, :] <= level[:, None])
    bottoms = jnp.where(reached, segments.bottom[None, :], -1.0)
    segment = first(bottoms == bottoms.max(1, keepdims=True))
    gained = level - segments.level[segment]
    log_growth = segments.slope[segment] * gained
    flat = jnp.abs(log_growth) < 1e-8
    safe = jnp.where(flat, 1.0, log_growth)
    ratio = jnp.where(flat, 1 + log_growth / 2, jnp.expm1(safe) / safe)
    height = segments.bottom[segment] + segments.theta[segment] * gained * ratio
    return height, jnp.log(segments.theta)[segment] + log_growth


def first_arrival(uniform: Float[Array, " node"], start: Array, end: Array) -> tuple[Int[Array, ""], Float[Array, ""]]:
    """Each branch catches a loose lineage at rate 1 between two levels. The one that does so first, and where."""
    arrival = start - jnp.log(uniform)
    arrival = once(jnp.where(arrival < end, arrival, jnp.inf))
    return first(arrival == arrival.min()), arrival.min()
