"""Felsenstein's pruning over one chunk of site patterns, and its gradient by an outside pass.

Branch 2j + k is the one above child k of coalescence j. One more branch stands above the root: the first row of its
matrix holds the base frequencies, times the category's share of the sites.

Sums are written out as additions. A reduction would be handed to a library call, which cannot be part of the single
CPU kernel that `likelihood` asks for.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, UInt8

from allopp_ppl.thresholds import RESCALED_SEQUENCES
from allopp_ppl.trees.arrays import add, at, set_at

LANES = 8
SMALLEST_SINGLE = 1e-30  # a likelihood below this may have lost terms to underflow in float32


class Walk(NamedTuple):
    """A gene tree as the two passes read it."""

    below: Int[Array, " branch"]  # the node under each branch
    above: Int[Array, " coalescence"]  # the branch over each coalescence; for padding, its own first branch
    coalescences: Int[Array, ""] | int


class Chunk(NamedTuple):
    codes: UInt8[Array, "sequence pattern"]
    weights: Float[Array, " pattern"]
    log_invariant: Float[Array, " pattern"] | None  # the likelihood that invariant sites contribute


class Workspace(NamedTuple):
    """Handed from one chunk to the next, because clearing it would cost as much as a pass."""

    inside: Float[Array, "node category 4 pattern"]
    outside: Float[Array, "branch category 4 pattern"]


def apply(matrix: Float[Array, "category 4 4"], partial: Float[Array, "category 4 pattern"]) -> Array:
    return add(matrix[:, :, base, None] * partial[:, None, base, :] for base in range(4))


def in_lanes(a: Float[Array, "... pattern"], b: Float[Array, "... pattern"]) -> Float[Array, "... lane"]:
    """Σ a·b over the patterns, left in lanes so that it vectorises."""
    return add(a[..., k : k + LANES] * b[..., k : k + LANES] for k in range(0, a.shape[-1], LANES))


def total(lanes: Float[Array, "... lane"]) -> Float[Array, "..."]:
    return add(lanes[..., k] for k in range(LANES))


def tip_partials(codes: UInt8[Array, "sequence pattern"], like: Array) -> Float[Array, "sequence category 4 pattern"]:
    allowed = codes[:, None, None, :] & np.array([1, 2, 4, 8], np.uint8)[None, None, :, None]
    one, zero = np.array([1, 0], like.dtype)
    return jnp.broadcast_to(jnp.where(allowed > 0, one, zero), (len(codes), *like.shape[1:]))


def workspace(sequences: int, categories: int, width: int, dtype: np.dtype) -> Workspace:
    inside, outside = jnp.zeros((2, 2 * sequences - 1, categories, 4, width), dtype)
    return Workspace(inside, outside)


def _inside(walk: Walk, matrices: Array, chunk: Chunk, partials: Array) -> tuple[Array, Array, Array]:
    """The partial likelihoods, each coalescence's scale, and the log of the product of the scales."""
    n, width = chunk.codes.shape
    categories = matrices.shape[1]
    rescale = n > RESCALED_SEQUENCES and partials.dtype == jnp.float64

    def step(j: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        partials, scales, exponent = carry
        left, right = (apply(at(matrices, b), at(partials, at(walk.below, b))) for b in (2 * j, 2 * j + 1))
        partial = left * right
        if rescale:  # by a power of two, read off the bits of the sum: exact, and without a logarithm
            size = add(partial[k, base] for k in range(categories) for base in range(4))
            power = 1023 - (lax.bitcast_convert_type(size, jnp.int64) >> 52)
            power = jnp.where(at(walk.above, j) == 2 * j, 0, power)  # padding adds nothing to the scale
            scale = lax.bitcast_convert_type((1023 + power) << 52, jnp.float64)
            partial = partial * scale[None, None, :]
            scales = set_at(scales, j, scale)
            exponent = exponent + power
        return set_at(partials, n + j, partial), scales, exponent

    start = (
        lax.dynamic_update_slice_in_dim(partials, tip_partials(chunk.codes, partials), 0, 0),
        jnp.ones(((n - 1) * rescale, width)),
        jnp.zeros(width, int),
    )
    partials, scales, exponent = lax.fori_loop(0, walk.coalescences, step, start)
    return partials, scales, exponent * np.log(2.0)


def _sites(walk: Walk, matrices: Array, chunk: Chunk, partials: Array, log_scale: Array) -> tuple[Array, Array, Array]:
    """Each pattern's scaled likelihood as a variable site, its log likelihood, and the variable sites' share of that."""
    root = apply(matrices[-1], at(partials, walk.below[-1]))
    scaled = add(root[k, 0] for k in range(len(root)))
    log_variable = jnp.log(scaled).astype(float) - log_scale
    if scaled.dtype == jnp.float32:
        log_variable = jnp.where(scaled > SMALLEST_SINGLE, log_variable, jnp.nan)
    if chunk.log_invariant is None:
        return scaled, log_variable, jnp.ones_like(log_variable)
    log_site = jnp.logaddexp(log_variable, chunk.log_invariant)
    return scaled, log_site, jnp.exp(log_variable - log_site)


def prune(
    walk: Walk, matrices: Float[Array, "branch category 4 4"], chunk: Chunk, space: Workspace
) -> tuple[Workspace, tuple[Array, ...]]:
    """The log likelihood."""
    partials, _, log_scale = _inside(walk, matrices, chunk, space.inside)
    _, log_site, _ = _sites(walk, matrices, chunk, partials, log_scale)
    return space._replace(inside=partials), (total(in_lanes(chunk.weights, log_site)),)


def prune_each(walk: Walk, matrices: Array, chunk: Chunk, partials: Array) -> tuple[Array, Float[Array, " pattern"]]:
    """The workspace's `inside`, and each pattern's log likelihood."""
    partials, _, log_scale = _inside(walk, matrices, chunk, partials)
    return partials, _sites(walk, matrices, chunk, partials, log_scale)[1]


def prune_with_gradient(
    walk: Walk, matrices: Array, chunk: Chunk, space: Workspace
) -> tuple[Workspace, tuple[Array, ...]]:
    """The log likelihood, and its gradients by the matrices and by `log_invariant`."""
    partials, scales, log_scale = _inside(walk, matrices, chunk, space.inside)
    scaled, log_site, share = _sites(walk, matrices, chunk, partials, log_scale)
    top = len(matrices) - 1
    branches = 2 * walk.coalescences

    def descend(done: Array, outside: Array) -> Array:
        """outside[b] is the derivative of the log likelihood by the message at the top of branch b."""
        branch = branches - 1 - done
        over = at(walk.above, branch >> 1)
        sister = branch ^ 1
        from_above = apply(at(matrices, over).swapaxes(1, 2), at(outside, over))
        message = from_above * apply(at(matrices, sister), at(partials, at(walk.below, sister)))
        return set_at(outside, branch, message * at(scales, branch >> 1)[None, None, :] if len(scales) else message)

    # The outside pass, from the root down.
    by_root = (chunk.weights * share).astype(scaled.dtype) / scaled
    seed = jnp.where((jnp.arange(4) == 0)[None, :, None], by_root[None, None, :], 0.0)
    outside = lax.fori_loop(
        0, branches, descend, set_at(space.outside, top, jnp.broadcast_to(seed, partials.shape[1:]))
    )

    # A matrix's gradient is the product of the outside above it and the inside below, summed over the patterns.
    def multiply(index: Array, gradient: Array) -> Array:
        branch = jnp.where(index == branches, top, index)
        inside = at(partials, at(walk.below, branch))
        return set_at(gradient, branch, in_lanes(at(outside, branch)[:, :, None, :], inside[:, None, :, :]))

    gradient = lax.fori_loop(0, branches + 1, multiply, jnp.zeros((*matrices.shape, LANES), matrices.dtype))
    return Workspace(partials, outside), (
        total(in_lanes(chunk.weights, log_site)),
        total(gradient),
        chunk.weights * (1 - share),
    )
