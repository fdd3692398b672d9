"""Felsenstein's pruning over one chunk of site patterns, and its gradient by an outside pass.

Branch 2j + k is the one above child k of coalescence j. One more branch stands above the root: the first row of its
matrix holds the base frequencies, times the category's share of the sites.

Sums are written out as additions. A reduction would be handed to a library call, which cannot be part of the single
CPU kernel that `likelihood` asks for.
"""

import operator
from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, UInt8

RESCALE_ABOVE = 48  # sequences; with fewer, no site's likelihood comes near the smallest float64
LANES = 8


class Walk(NamedTuple):
    """A gene tree as the two passes read it."""

    below: Int[Array, " branch"]  # the node under each branch
    above: Int[Array, " coalescence"]  # the branch over each coalescence; for padding, its own first branch
    coalescences: Int[Array, ""] | int


class Chunk(NamedTuple):
    codes: UInt8[Array, "sequence pattern"]
    weights: Float[Array, " pattern"]
    log_invariant: Float[Array, " pattern"] | None  # the likelihood that invariant sites contribute


def _at(values: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(values, index, keepdims=False, allow_negative_indices=False)


def _set(values: Array, index: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(values, value, index, 0, allow_negative_indices=False)


def _add(terms: Iterable[Array]) -> Array:
    return reduce(operator.add, terms)


def _apply(matrix: Float[Array, "category 4 4"], partial: Float[Array, "category 4 pattern"]) -> Array:
    return _add(matrix[:, :, base, None] * partial[:, None, base, :] for base in range(4))


def _total(a: Float[Array, "... pattern"], b: Float[Array, "... pattern"]) -> Float[Array, "..."]:
    """Σ a·b over the patterns, in lanes that vectorise."""
    lanes = _add(a[..., k : k + LANES] * b[..., k : k + LANES] for k in range(0, a.shape[-1], LANES))
    return _add(lanes[..., k] for k in range(LANES))


def _inside(walk: Walk, matrices: Array, chunk: Chunk) -> tuple[Array, Array, Array]:
    """Partial likelihoods [node, category, base, pattern], each coalescence's scale, and the log of their product."""
    n, width = chunk.codes.shape
    categories = matrices.shape[1]
    bases = (chunk.codes.astype(jnp.int32)[:, None, None, :] >> jnp.arange(4, dtype=jnp.int32)[None, None, :, None]) & 1
    tips = jnp.broadcast_to(bases.astype(float), (n, categories, 4, width))
    rescale = n > RESCALE_ABOVE

    def step(j: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        partials, scales, exponent = carry
        left, right = (_apply(_at(matrices, b), _at(partials, _at(walk.below, b))) for b in (2 * j, 2 * j + 1))
        partial = left * right
        if rescale:  # by a power of two, read off the bits of the sum: exact, and without a logarithm
            size = _add(partial[k, base] for k in range(categories) for base in range(4))
            power = 1023 - (lax.bitcast_convert_type(size, jnp.int64) >> 52)
            power = jnp.where(_at(walk.above, j) == 2 * j, 0, power)  # padding adds nothing to the scale
            scale = lax.bitcast_convert_type((1023 + power) << 52, jnp.float64)
            partial, scales, exponent = partial * scale[None, None, :], _set(scales, j, scale), exponent + power
        return _set(partials, n + j, partial), scales, exponent

    partials = jnp.concatenate([tips, jnp.zeros((n - 1, categories, 4, width))])
    start = partials, jnp.ones(((n - 1) * rescale, width)), jnp.zeros(width, jnp.int64)
    partials, scales, exponent = lax.fori_loop(0, walk.coalescences, step, start)
    return partials, scales, exponent * jnp.log(2.0)


def _sites(walk: Walk, matrices: Array, chunk: Chunk, partials: Array, log_scale: Array) -> tuple[Array, Array, Array]:
    """Each pattern's scaled likelihood as a variable site, its log likelihood, and the variable sites' share of that."""
    root = _apply(matrices[-1], _at(partials, walk.below[-1]))
    scaled = _add(root[k, 0] for k in range(len(root)))
    log_variable = jnp.log(scaled) - log_scale
    if chunk.log_invariant is None:
        return scaled, log_variable, jnp.ones_like(scaled)
    log_site = jnp.logaddexp(log_variable, chunk.log_invariant)
    return scaled, log_site, jnp.exp(log_variable - log_site)


def prune(walk: Walk, matrices: Float[Array, "branch category 4 4"], chunk: Chunk) -> Float[Array, ""]:
    partials, _, log_scale = _inside(walk, matrices, chunk)
    return _total(chunk.weights, _sites(walk, matrices, chunk, partials, log_scale)[1])


def prune_with_gradient(walk: Walk, matrices: Array, chunk: Chunk) -> tuple[Array, Array, Array]:
    """The log likelihood, and its gradients by the matrices and by `log_invariant`."""
    partials, scales, log_scale = _inside(walk, matrices, chunk)
    scaled, log_site, share = _sites(walk, matrices, chunk, partials, log_scale)

    def step(done: Array, outside: Array) -> Array:
        """outside[b] is the derivative of the log likelihood by the message at the top of branch b."""
        branch = 2 * walk.coalescences - 1 - done
        over, sister = _at(walk.above, branch >> 1), branch ^ 1
        from_above = _apply(_at(matrices, over).swapaxes(1, 2), _at(outside, over))
        message = from_above * _apply(_at(matrices, sister), _at(partials, _at(walk.below, sister)))
        return _set(outside, branch, message * _at(scales, branch >> 1)[None, None, :] if len(scales) else message)

    is_top = (jnp.arange(len(matrices)) == len(matrices) - 1)[:, None] & (jnp.arange(4) == 0)[None, :]
    seed = jnp.where(is_top[:, None, :, None], (chunk.weights * share / scaled)[None, None, None, :], 0.0)
    outside = lax.fori_loop(0, 2 * walk.coalescences, step, jnp.broadcast_to(seed, partials.shape))
    inside = partials.at[walk.below].get(mode="promise_in_bounds")
    gradient = _total(outside[:, :, :, None, :], inside[:, :, None, :, :])
    return _total(chunk.weights, log_site), gradient, chunk.weights * (1 - share)
