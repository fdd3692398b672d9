"""The table of segments to which both species models reduce, and time measured in coalescent units along it.

The *level* of a point is Λ = ∫dt/θ from the species root to it, negative below the root. One pair of lineages coalesces
at rate 1 in levels, and two paths agree on the level wherever they run together.

Where lineages have rates, the *depth* of a point is the root's height less ∫rate·dt from there up to the root. A gene branch is as
long as its two ends differ in depth. Each θ of a history is in its own lineage's substitutions, and the table's is in time.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from allopp_ppl.trees.arrays import first, once, rows_of
from allopp_ppl.trees.species_tree import History, Topology, has_parent
from allopp_ppl.trees.taxa import Taxa


class Flows(NamedTuple):
    ends: Int[Array, "flow 2"]  # a tip below the donor and one below the receiver; -1 if the flow is absent
    height: Float[Array, " flow"]


class Segments(NamedTuple):
    """Segment i starts at node i. Where the model has strays, one more tip stands for the paralogues: it lies at the root."""

    bottom: Float[Array, " segment"]
    length: Float[Array, " segment"]  # the root's is endless: it holds the root's height, as a scale
    top: Float[Array, " segment"]
    theta: Float[Array, " segment"]  # at the bottom
    log_theta: Float[Array, " segment"]
    slope: Float[Array, " segment"]
    span: Float[Array, " segment"]  # in levels; 0 for the root's
    level: Float[Array, " segment"]  # of the bottom
    level_range: Float[Array, "2 segment"]  # endless below a tip and above the root
    up: Int[Array, " segment"]
    above: Bool[Array, "segment segment"]
    of_tip: Int[Array, " tip"]
    tip_level: Float[Array, " tip"]
    on_path: Bool[Array, "tip segment"]
    ancestor: Int[Array, "tip tip"]  # the segment in which two tips' paths first meet
    rate: Float[Array, " segment"] | None = None  # if lineages have rates; the root's is 1
    offset: Float[Array, " segment"] | None = None  # the depth is this + rate × height
    flows: Flows | None = None


def _log1p_over(z: Array) -> Array:
    small = jnp.abs(z) < 1e-5
    safe = jnp.where(small, 1.0, z)
    return jnp.where(small, 1 - z / 2 + z * z / 3, jnp.log1p(safe) / safe)


def _climb(rise: Array, theta: Array, slope: Array) -> tuple[Array, Array]:
    """Λ gained, and log(θ/θ₀), after `rise` along θ = θ₀ + slope·t."""
    growth = slope * rise / theta
    ratio = _log1p_over(growth)
    return rise / theta * ratio, growth * ratio


def segments_of(taxa: Taxa, topology: Topology, history: History, paralogues: bool = False) -> Segments:
    m = taxa.tips
    root = taxa.nodes - 1
    bottom = history.height
    bounded = has_parent(topology.up)
    endless = jnp.arange(taxa.segments) == root
    top = jnp.where(bounded, bottom[topology.up], 1.0)
    theta = jnp.concatenate([history.theta_tip, history.theta[topology.children].sum(1), history.theta[taxa.nodes :]])
    length = jnp.where(endless, bottom, top - bottom)
    slope = jnp.where(bounded, history.theta - theta, 0.0) / length
    rate = offset = None
    if history.rate is not None:
        rate = jnp.where(bounded, history.rate, 1.0)
        offset = jnp.where(topology.above, ((1 - rate) * length)[None, :], 0.0).sum(1) + (1 - rate) * bottom
        theta /= rate
        slope /= rate
    span = jnp.where(bounded, _climb(length, theta, slope)[0], 0.0)
    level = -jnp.where(topology.above, span[None, :], 0.0).sum(1)
    by_tip = jnp.arange(m), level[:m], topology.above[:m], topology.ancestor
    if paralogues:
        by_tip = (
            jnp.append(by_tip[0], root),
            jnp.append(by_tip[1], 0.0),
            jnp.vstack([by_tip[2], endless]),
            jnp.pad(by_tip[3], (0, 1), constant_values=root),
        )
    ends = jnp.stack(
        [jnp.where(jnp.arange(taxa.segments) < m, -jnp.inf, level), jnp.where(endless, jnp.inf, level[topology.up])]
    )
    top = jnp.where(endless, jnp.inf, top)
    sizes = theta, jnp.log(theta), slope
    paths = topology.up, topology.above, *by_tip
    return once(Segments(bottom, length, top, *sizes, span, level, ends, *paths, rate, offset))


def depth_in(segments: Segments, segment: Array, height: Array) -> Array:
    """Under one rate for all lineages, that is the height."""
    if segments.rate is None or segments.offset is None:
        return height
    offset, rate = rows_of(segment, segments.offset, segments.rate)
    return offset + rate * height


def locate(segments: Segments, tip: Int[Array, " point"], height: Float[Array, " point"]) -> Int[Array, " point"]:
    """The segment that the path from each `tip` has reached at `height`."""
    within = (segments.bottom[None, :] <= height[:, None]) & (height[:, None] < segments.top[None, :])
    return first(segments.on_path[tip] & within)


def ascend(
    segments: Segments, start: Int[Array, " point"], place: Float[Array, " point"], ends: Float[Array, " segment"]
) -> Int[Array, " point"]:
    """As `locate`, in heights or in levels, by walking up from `start`. Few coalescences lie far above their first chance."""

    def step(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        reached = once(jnp.where(place >= ends[carry[0]], segments.up[carry[0]], carry[0]))
        return reached, (reached != carry[0]).any()

    return jax.lax.while_loop(lambda carry: carry[1], step, (start, jnp.ones((), bool)))[0]


def ascend_at_once(
    segments: Segments, start: Int[Array, "*point"], place: Float[Array, "*point"], ends: Float[Array, " segment"]
) -> Int[Array, "*point"]:
    """The twin of `ascend` that has no loop: of the segments on the way that end above the place, the furthest from the root."""
    size = len(ends)
    key = segments.above.sum(1, dtype=jnp.int32) * size + jnp.arange(size, dtype=jnp.int32)
    is_ahead = segments.above[start] & (place[..., None] < jnp.expand_dims(ends, range(place.ndim)))
    return once(jnp.where(is_ahead, jnp.expand_dims(key, range(place.ndim)), 0).max(-1).astype(int) % size)


def climb(segments: Segments, segment: Array, height: Array) -> tuple[Array, Array]:
    """Λ from the bottom of `segment` up to `height`, and log θ there."""
    bottom, theta, slope, log_theta = rows_of(
        segment, segments.bottom, segments.theta, segments.slope, segments.log_theta
    )
    gained, log_growth = _climb(height - bottom, theta, slope)
    return gained, log_theta + log_growth


def to_level(segments: Segments, tip: Int[Array, " point"], height: Float[Array, " point"]) -> tuple[Array, Array]:
    """The level, and log θ, at `height` on the path from `tip`."""
    segment = locate(segments, tip, height)
    gained, log_theta = climb(segments, segment, height)
    return segments.level[segment] + gained, log_theta


def to_height(segments: Segments, tip: Int[Array, " point"], level: Float[Array, " point"]) -> tuple[Array, Array]:
    """The height, and log θ, at `level` on the path from `tip`."""
    low, high = segments.level_range
    segment = first(segments.on_path[tip] & (low[None, :] <= level[:, None]) & (level[:, None] < high[None, :]))
    return height_in(segments, segment, level)


def height_in(segments: Segments, segment: Array, level: Array) -> tuple[Array, Array]:
    """The height, and log θ, at `level` in `segment`."""
    columns = segments.level, segments.bottom, segments.theta, segments.slope, segments.log_theta
    foot, bottom, theta, slope, log_theta = rows_of(segment, *columns)
    gained = level - foot
    log_growth = slope * gained
    flat = jnp.abs(log_growth) < 1e-8
    safe = jnp.where(flat, 1.0, log_growth)
    ratio = jnp.where(flat, 1 + log_growth / 2, jnp.expm1(safe) / safe)
    return bottom + theta * gained * ratio, log_theta + log_growth


def first_arrival(uniform: Float[Array, " node"], start: Array, end: Array) -> tuple[Int[Array, ""], Float[Array, ""]]:
    """Each branch catches a loose lineage at rate 1 between two levels. The one that does so first, and where."""
    arrival = start - jnp.log(uniform)
    arrival = once(jnp.where(arrival < end, arrival, jnp.inf))
    return first(arrival == arrival.min()), arrival.min()
