"""Data augmentation: draw the bases at every node of the gene trees, and count the changes along each branch.

Given those counts the likelihood is Σ count·log P, with no pruning, for as long as the gene trees keep their topologies. Among
close relatives the ancestral bases are nearly certain, so the heights are hardly held more tightly than without them. A branch
with only missing data below it sums to 1, and is not counted.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt8, UInt32

from allopp_ppl.data.dataset import ANY_BASE
from allopp_ppl.data.packing import Columns
from allopp_ppl.model.pruning import LANES, Walk, add, apply, at, set_at
from allopp_ppl.trees.arrays import as_one_kernel
from allopp_ppl.trees.gene_tree import GeneTree

Changes = Float[Array, "locus branch 4 4"]  # branches are numbered as in `pruning`
Workspace = tuple[Float[Array, "node 1 4 site"], UInt32[Array, "node site"], UInt32[Array, "branch site"]]


def _uniforms(key: UInt32[Array, " 2"], counter: UInt32[Array, " site"]) -> Float[Array, " site"]:
    """Two keyed rounds of MurmurHash3's finaliser. Unlike a 64-bit hash it vectorises."""
    bits = counter
    for half in key:
        bits = bits ^ half
        bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)
        bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
        bits = bits ^ (bits >> 16)
    return ((bits >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23


def _draw_chunk(
    key: Array, start: Array, walk: Walk, matrices: Array, codes: UInt8[Array, "sequence site"], space: Workspace
) -> tuple[Workspace, UInt32[Array, "branch 4 lane"]]:
    """The counts from each base come as four bytes of one number, by the base that it becomes."""
    (n, width), top, branches = codes.shape, len(matrices) - 1, 2 * walk.coalescences
    allowed = codes[:, None, None, :] & np.array([1, 2, 4, 8], np.uint8)[None, None, :, None]
    partials = lax.dynamic_update_slice_in_dim(space[0], (allowed > 0).astype(jnp.float32), 0, 0)
    known = lax.dynamic_update_slice_in_dim(space[1], (codes != ANY_BASE).astype(jnp.uint32), 0, 0)

    def ascend(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (partials, known), (left, right) = carry, (at(walk.below, 2 * j + side) for side in range(2))
        one, other = at(partials, left), at(partials, right)
        size = add(one[:, base, None] for base in range(4)) * add(other[:, base, None] for base in range(4))
        partial = apply(at(matrices, 2 * j), one) * apply(at(matrices, 2 * j + 1), other) / size
        return set_at(partials, n + j, partial), set_at(known, n + j, at(known, left) | at(known, right))

    partials, known = lax.fori_loop(0, walk.coalescences, ascend, (partials, known))

    def descend(done: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        branch = jnp.where(done == 0, top, branches - done)
        node, matrix = at(walk.below, branch), at(matrices, branch)[0]
        before = at(carry[0], at(walk.above, jnp.minimum(branch, top - 1) >> 1)) & np.uint32(3) * (done > 0)
        inside, total = at(partials, node)[0], list[Array]()
        for base in range(4):
            row = [matrix[source, base] for source in range(4)]
            chance = jnp.where(before > 1, jnp.where(before > 2, row[3], row[2]), jnp.where(before > 0, row[1], row[0]))
            total.append(add([*total[-1:], chance * inside[base]]))
        drawn = (
            _uniforms(key, (start + branch).astype(jnp.uint32) * width + np.arange(width, dtype=np.uint32)) * total[3]
        )
        pair = 4 * before + add((drawn > each).astype(jnp.uint32) for each in total[:3]) + 16 * (1 - at(known, node))
        pairs = set_at(carry[0], branch, pair)
        pair, source = at(pairs, branch)[None, :], np.arange(4, dtype=np.uint32)[:, None]
        ones = jnp.where(pair >> 2 == source, np.uint32(1) << (8 * (pair & 3)), 0)
        return pairs, set_at(carry[1], branch, add(ones[:, k : k + LANES] for k in range(0, width, LANES)))

    pairs, counts = lax.fori_loop(0, branches + 1, descend, (space[2], jnp.zeros((top + 1, 4, LANES), jnp.uint32)))
    return (partials, known, pairs), counts


def draw_changes(key: Array, columns: Columns, walks: Walk, matrices: Array, one_kernel: bool) -> Changes:
    _, n, width = columns.codes.shape
    loci, branches = matrices.shape[:2]

    def loop(count: Array, key: Array, walks: Walk, matrices: Array, codes: Array, owner: Array) -> Array:
        def step(index: Array, carry: tuple[Workspace, Array]) -> tuple[Workspace, Array]:
            locus = owner[index]
            walk, own = jax.tree.map(lambda x: x[locus], (walks, matrices))
            space, lanes = _draw_chunk(key, index * branches, walk, own, codes[index], carry[0])
            return space, set_at(carry[1], index, add(lanes[..., k] for k in range(LANES)))

        space = jnp.zeros((branches, 1, 4, width), jnp.float32), *jnp.zeros((2, branches, width), jnp.uint32)
        return lax.fori_loop(0, count, step, (space, jnp.zeros((len(codes), branches, 4), jnp.uint32)))[1]

    halves = jnp.stack([key, key >> 32]).astype(jnp.uint32)
    arguments = columns.chunks, halves, walks, matrices.astype(jnp.float32), columns.codes, columns.locus
    packed = as_one_kernel(loop, *arguments) if one_kernel else loop(*arguments)
    counts = (packed[..., None] >> np.arange(0, 32, 8, dtype=np.uint32)) & 255
    return jax.ops.segment_sum(counts.astype(jnp.float32), columns.locus, loci, indices_are_sorted=False)


def log_likelihood_given(changes: Float[Array, "branch 4 4"], matrices: Array, tree: GeneTree) -> Float[Array, ""]:
    """For one locus, whose coalescences may have changed their order since the draw."""
    assert tree.slot is not None
    branch = jnp.append((2 * tree.slot[:, None] + np.arange(2)[None, :]).reshape(-1), len(changes) - 1)
    counts = changes.reshape(-1, 16)[branch]
    chances = jnp.where(counts > 0, matrices.reshape(-1, 16).astype(jnp.float32), 1.0)
    return (counts * jnp.log(chances)).sum(0).astype(float).sum()
