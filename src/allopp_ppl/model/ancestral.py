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
from allopp_ppl.data.packing import Changes, Columns
from allopp_ppl.model.pruning import LANES, Walk, apply, tip_partials, total
from allopp_ppl.model.substitution import Process, branch_lengths
from allopp_ppl.trees.arrays import add, as_one_kernel, at, first, once, set_at
from allopp_ppl.trees.gene_tree import GeneTree

# Under TN93 and its special cases, the chance of a change is the new base's frequency times a factor for its kind. Each kind
# is given by one of its pairs, and by the eigenvalues that it depends on.
KINDS = [(base, base, (0, 1 + base % 2)) for base in range(4)] + [(0, 2, (0, 1)), (1, 3, (0, 2)), (0, 1, (0,))]
KIND_OF_PAIR = np.array([[0, 6, 4, 6], [6, 1, 6, 5], [4, 6, 2, 6], [6, 5, 6, 3]])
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
    n, width = codes.shape
    top = len(matrices) - 1
    branches = 2 * walk.coalescences
    partials = lax.dynamic_update_slice_in_dim(space[0], tip_partials(codes, space[0]), 0, 0)
    known = lax.dynamic_update_slice_in_dim(space[1], (codes != ANY_BASE).astype(jnp.uint32), 0, 0)

    # Up the tree: prune, and note at which sites a node has any known base below it.
    def ascend(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        partials, known = carry
        left, right = (at(walk.below, 2 * j + side) for side in range(2))
        one = at(partials, left)
        other = at(partials, right)
        size = add(one[:, base, None] for base in range(4)) * add(other[:, base, None] for base in range(4))
        partial = apply(at(matrices, 2 * j), one) * apply(at(matrices, 2 * j + 1), other) / size
        return set_at(partials, n + j, partial), set_at(known, n + j, at(known, left) | at(known, right))

    partials, known = lax.fori_loop(0, walk.coalescences, ascend, (partials, known))

    # Down the tree, from the root: draw each node's base given its parent's. A branch's `pair` is 4 × the base above +
    # the base below, and 16 more where nothing is known, which no count then matches.
    def descend(done: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        branch = jnp.where(done == 0, top, branches - done)
        node = at(walk.below, branch)
        matrix = at(matrices, branch)[0]
        before = at(carry[0], at(walk.above, jnp.minimum(branch, top - 1) >> 1)) & np.uint32(3) * (done > 0)
        inside = at(partials, node)[0]
        running = list[Array]()
        for base in range(4):
            row = [matrix[source, base] for source in range(4)]
            chance = jnp.where(before > 1, jnp.where(before > 2, row[3], row[2]), jnp.where(before > 0, row[1], row[0]))
            running.append(add([*running[-1:], chance * inside[base]]))
        drawn = (
            _uniforms(key, (start + branch).astype(jnp.uint32) * width + np.arange(width, dtype=np.uint32)) * running[3]
        )
        pair = 4 * before + add((drawn > each).astype(jnp.uint32) for each in running[:3]) + 16 * (1 - at(known, node))
        pairs = set_at(carry[0], branch, pair)
        pair = at(pairs, branch)[None, :]
        source = np.arange(4, dtype=np.uint32)[:, None]
        ones = jnp.where(pair >> 2 == source, np.uint32(1) << (8 * (pair & 3)), 0)
        return pairs, set_at(carry[1], branch, add(ones[:, k : k + LANES] for k in range(0, width, LANES)))

    pairs, counts = lax.fori_loop(0, branches + 1, descend, (space[2], jnp.zeros((top + 1, 4, LANES), jnp.uint32)))
    return (partials, known, pairs), counts


def draw_changes(keys: Array, columns: Columns, walks: Walk, matrices: Array, one_kernel: bool) -> Changes:
    _, n, width = columns.codes.shape
    loci, branches = matrices.shape[:2]

    def loop(count: Array, by_locus: tuple, codes: Array, owner: Array) -> Array:
        def step(index: Array, carry: tuple[Workspace, Array]) -> tuple[Workspace, Array]:
            key, start, walk, own = jax.tree.map(lambda x: x[owner[index]], by_locus)
            space, lanes = _draw_chunk(key, (index - start) * branches, walk, own, codes[index], carry[0])
            counts = (total(lanes)[:, :, None] >> np.arange(0, 32, 8, dtype=np.uint32)[None, None, :]) & 255
            return space, set_at(carry[1], owner[index], at(carry[1], owner[index]) + counts)

        space = jnp.zeros((branches, 1, 4, width), jnp.float32), *jnp.zeros((2, branches, width), jnp.uint32)
        return lax.fori_loop(0, count, step, (space, jnp.zeros((loci, branches, 4, 4), jnp.uint32)))[1]

    halves = jnp.stack([keys, keys >> 32], 1).astype(jnp.uint32)
    starts = first(columns.locus[None, :] == jnp.arange(loci)[:, None])
    arguments = columns.chunks, (halves, starts, walks, matrices.astype(jnp.float32)), columns.codes, columns.locus
    counts = (as_one_kernel(loop, *arguments) if one_kernel else loop(*arguments)).astype(jnp.float32)
    kinds = [add(counts[:, :-1, i, j].T for i, j in np.argwhere(kind == KIND_OF_PAIR)) for kind in range(len(KINDS))]
    arrivals = jnp.where(np.eye(4, dtype=bool)[None], 0.0, counts[:, :-1].sum(1)).sum(1) + counts[:, -1, 0]
    return Changes(jnp.stack(kinds), arrivals)


def no_changes(genes: GeneTree) -> Changes:
    loci, coalescences = genes.height.shape
    return Changes(jnp.zeros((len(KINDS), 2 * coalescences, loci), jnp.float32), jnp.zeros((loci, 4), jnp.float32))


def log_likelihood_given(changes: Changes, process: Process, genes: GeneTree) -> Float[Array, " locus"]:
    """The loci lie side by side in float32, so that the logarithms vectorise."""

    def single(values: Float[Array, " locus"]) -> Array:
        return once(values.astype(jnp.float32))[None, :]

    length = once(jax.vmap(branch_lengths)(process, genes).reshape(len(genes.size), -1).T.astype(jnp.float32))
    decay = once([jnp.expm1(length * single(process.rate[:, 0] * value)) for value in process.eigenvalues.T])
    terms = []
    for count, (old, new, used) in zip(changes.kinds, KINDS, strict=True):
        scale = 1.0 if old == new else process.frequencies[:, new]
        change = add(decay[k] * single(process.matrices[:, k, old, new] / scale) for k in used)
        terms.append(count * (jnp.log1p(change) if old == new else jnp.log(jnp.where(count > 0, change, 1.0))))
    return once(add(terms)).astype(float).sum(0) + (changes.arrivals * jnp.log(process.frequencies)).sum(1)
