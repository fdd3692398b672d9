"""The likelihood of one locus's gene tree after a small change: only the paths from the change to the root are pruned again.

The partials of the last tree that was evaluated are kept by each coalescence's `slot`. They are float32, each with a power of
two beside it, so that no number of sequences makes them underflow.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from allopp_ppl.model.pruning import Chunk, apply, in_lanes, tip_partials, total
from allopp_ppl.model.substitution import Process, branch_lengths, root_matrix, transition_probabilities
from allopp_ppl.trees.arrays import add, at, once, set_at
from allopp_ppl.trees.gene_tree import GeneTree


class Pruned(NamedTuple):
    """The rows run over the nodes of the locus's first chunk, then of its second, and so on."""

    partials: Float[Array, "row category 4 pattern"]
    exponents: Int[Array, "row pattern"]
    children: Int[Array, "slot 2"]
    lengths: Float[Array, "slot 2"]


def blank(most_chunks: int, sequences: int, categories: int, width: int) -> Pruned:
    rows = most_chunks * (2 * sequences - 1)
    slots = (sequences - 1, 2)
    partials = jnp.zeros((rows, categories, 4, width), jnp.float32)
    return Pruned(partials, jnp.zeros((rows, width), jnp.int32), jnp.zeros(slots, int), jnp.zeros(slots))


def with_tips(pruned: Pruned, chunks: Chunk, first: Array, count: Array) -> Pruned:
    """Turn to the locus that has `count` chunks from `first` on."""
    n = chunks.codes.shape[1]

    def fill(chunk: Array, partials: Array) -> Array:
        tips = tip_partials(at(chunks.codes, first + chunk), partials)
        return lax.dynamic_update_slice_in_dim(partials, tips, chunk * (2 * n - 1), 0, allow_negative_indices=False)

    return pruned._replace(partials=lax.fori_loop(0, count, fill, pruned.partials), lengths=0 * pruned.lengths - 1)


def _power(partial: Array) -> Int[Array, " pattern"]:
    """The biased exponent of the sum."""
    size = add(partial[k, base] for k in range(len(partial)) for base in range(4))
    return lax.bitcast_convert_type(size, jnp.int32) >> 23


def prune_changes(
    pruned: Pruned, process: Process, tree: GeneTree, chunks: Chunk, first: Array, count: Array
) -> tuple[Pruned, Float[Array, ""]]:
    assert tree.slot is not None
    n = tree.capacity
    nodes = 2 * tree.capacity - 1
    slot = tree.slot
    children = jnp.concatenate([jnp.arange(n), n + slot])[tree.children]
    children, lengths = once((children, branch_lengths(process, tree)))

    # A coalescence is stale if its children or their branches differ from those in its slot, or if a child is stale.
    differs = (children != pruned.children[slot]) | (lengths != pruned.lengths[slot])
    differs = once((differs[:, 0] | differs[:, 1]).astype(jnp.int32))

    def visit(j: Array, carry: tuple[Pruned, Array]) -> tuple[Pruned, Array]:
        pruned, is_new = carry
        own = at(slot, j)
        pair = at(children, j)
        length = at(lengths, j)
        is_stale = once(at(differs, j) | at(is_new, pair[0]) | at(is_new, pair[1]))

        def renew(_: Array, pruned: Pruned) -> Pruned:
            matrices = once(transition_probabilities(process, length).astype(jnp.float32))

            def in_chunk(chunk: Array, arrays: tuple[Array, Array]) -> tuple[Array, Array]:
                partials, exponents = arrays
                rows = [chunk * nodes + node for node in (pair[0], pair[1], n + own)]
                one = at(partials, rows[0])
                other = at(partials, rows[1])
                power = once(jnp.maximum(_power(one) + _power(other) - 254, -126))
                scale = lax.bitcast_convert_type((127 - power) << 23, jnp.float32)
                partial = apply(matrices[0], one) * scale[None, None, :] * apply(matrices[1], other)
                exponent = at(exponents, rows[0]) + at(exponents, rows[1]) + power
                return set_at(partials, rows[2], partial), set_at(exponents, rows[2], exponent)

            partials, exponents = lax.fori_loop(0, count, in_chunk, pruned[:2])
            return Pruned(partials, exponents, set_at(pruned.children, own, pair), set_at(pruned.lengths, own, length))

        # A loop of no rounds or one: unlike a branch, it does not copy the partials.
        return lax.fori_loop(0, is_stale, renew, pruned), set_at(is_new, n + own, is_stale)

    # Children come before their parents, so one pass renews all that is stale. Then sum the sites at the root.
    pruned, _ = lax.fori_loop(0, tree.size - 1, visit, (pruned, jnp.zeros(nodes, jnp.int32)))
    root, shares = once((n + at(slot, tree.size - 2), root_matrix(process)[:, 0].astype(jnp.float32)))

    def add_chunk(chunk: Array, value: Array) -> Array:
        partial = at(pruned.partials, chunk * nodes + root)
        row = first + chunk
        scaled = add(shares[k, base] * partial[k, base] for k in range(len(shares)) for base in range(4))
        log_site = once(jnp.log(scaled)).astype(float) + at(pruned.exponents, chunk * nodes + root) * np.log(2.0)
        if chunks.log_invariant is not None:
            log_site = jnp.logaddexp(log_site, at(chunks.log_invariant, row))
        return value + total(once(in_lanes(at(chunks.weights, row), log_site)))

    return pruned, lax.fori_loop(0, count, add_chunk, jnp.zeros(()))
