"""Data augmentation: draw the bases at every node of the gene trees, and count the changes along each branch.

Given those counts the likelihood is Σ count·log P, with no pruning, for as long as the gene trees keep their topologies. Among
close relatives the ancestral bases are nearly certain, so the heights are hardly held more tightly than without them. A branch
with only missing data below it sums to 1, and is not counted. Under gamma rates each site's category is drawn too, and the counts
are by category.
"""

from itertools import accumulate
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt8, UInt32

from allopp_ppl.data.dataset import ANY_BASE
from allopp_ppl.data.packing import Changes, Columns
from allopp_ppl.model.pruning import LANES, Walk, apply, tip_partials, total
from allopp_ppl.model.substitution import Process, branch_lengths
from allopp_ppl.plan.plan import Plan
from allopp_ppl.spec import ModelSpec
from allopp_ppl.trees.arrays import add, as_one_kernel, at, first, once, set_at
from allopp_ppl.trees.gene_tree import GeneTree

Workspace = tuple[Float[Array, "node category 4 site"], UInt32[Array, "node site"], UInt32[Array, "branch site"]]
UNKNOWN = 1 << 16  # added to the code of a branch with no known base below it, which no count then matches


class Kind(NamedTuple):
    """Changes whose chance is the new base's frequency times one factor, or else a base that stays."""

    pairs: list[tuple[int, int]]  # of the base above and the base below, either way round
    eigenvalues: tuple[int, ...]  # on which the factor depends


TN93_KINDS = [
    *(Kind([(base, base)], (0, 1 + base % 2)) for base in range(4)),
    Kind([(0, 2)], (0, 1)),
    Kind([(1, 3)], (0, 2)),
    Kind([(0, 1), (0, 3), (1, 2), (2, 3)], (0,)),
]
GTR_KINDS = [Kind([(one, other)], (0, 1, 2)) for one in range(4) for other in range(one, 4)]


def kinds_of(spec: ModelSpec) -> list[Kind]:
    return GTR_KINDS if spec.uses("exchangeabilities") else TN93_KINDS


def _uniforms(key: UInt32[Array, " 2"], counter: UInt32[Array, " site"]) -> Float[Array, " site"]:
    """Two keyed rounds of MurmurHash3's finaliser. Unlike a 64-bit hash it vectorises."""
    bits = counter
    for half in key:
        bits = bits ^ half
        bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)
        bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
        bits = bits ^ (bits >> 16)
    return ((bits >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23


def _sum(partial: Float[Array, "category 4 site"]) -> Float[Array, "1 1 site"]:
    return add(partial[k, base] for k in range(len(partial)) for base in range(4))[None, None, :]


def _picked(index: UInt32[Array, " site"], options: list[Array]) -> Array:
    """`options[index]`, as selections, which vectorise where a gather would not."""
    if len(options) == 1:
        return options[0]
    half = len(options) // 2
    return jnp.where(index >= half, _picked(index - half, options[half:]), _picked(index, options[:half]))


def _drawn(uniform: Float[Array, " site"], weights: list[Array]) -> UInt32[Array, " site"]:
    running = list(accumulate(weights))
    return add((uniform * running[-1] > each).astype(jnp.uint32) for each in running[:-1])


def _draw_chunk(
    key: Array, start: Array, walk: Walk, matrices: Array, codes: UInt8[Array, "sequence site"], space: Workspace
) -> tuple[Workspace, UInt32[Array, "branch source lane"]]:
    """A source is 4 × a category + a base. The counts from each come as four bytes of one number, by the base that it becomes."""
    n, width = codes.shape
    top = len(matrices) - 1
    categories = matrices.shape[1]
    branches = 2 * walk.coalescences
    partials = lax.dynamic_update_slice_in_dim(space[0], tip_partials(codes, space[0]), 0, 0)
    known = lax.dynamic_update_slice_in_dim(space[1], (codes != ANY_BASE).astype(jnp.uint32), 0, 0)

    # Up the tree: prune, and note at which sites a node has any known base below it.
    def ascend(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        partials, known = carry
        left, right = (at(walk.below, 2 * j + side) for side in range(2))
        one = at(partials, left)
        other = at(partials, right)
        size = _sum(one) * _sum(other)
        partial = apply(at(matrices, 2 * j), one) * apply(at(matrices, 2 * j + 1), other) / size
        return set_at(partials, n + j, partial), set_at(known, n + j, at(known, left) | at(known, right))

    partials, known = lax.fori_loop(0, walk.coalescences, ascend, (partials, known))

    def uniforms(branch: Array | int) -> Float[Array, " site"]:
        return _uniforms(key, (start + branch).astype(jnp.uint32) * width + np.arange(width, dtype=np.uint32))

    # Each site's category, from the root's partials.
    category: Any = np.zeros(width, np.uint32)
    if categories > 1:
        at_root = at(partials, walk.below[top])
        weights = [add(matrices[top, k, 0, base] * at_root[k, base] for base in range(4)) for k in range(categories)]
        category = once(_drawn(uniforms(top + 1), weights))

    # Down the tree, from the root: draw each node's base given its parent's. A branch's `pair` is 4 × its source + the base below.
    def descend(done: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        branch = jnp.where(done == 0, top, branches - done)
        node = at(walk.below, branch)
        matrix = at(matrices, branch).reshape(-1, 4)
        before = at(carry[0], at(walk.above, jnp.minimum(branch, top - 1) >> 1)) & np.uint32(3) * (done > 0)
        source = before + 4 * category if categories > 1 else before
        inside = at(partials, node)
        weights = [
            _picked(source, list(matrix[:, base])) * _picked(category, list(inside[:, base])) for base in range(4)
        ]
        pair = 4 * source + _drawn(uniforms(branch), weights) + UNKNOWN * (1 - at(known, node))
        pairs = set_at(carry[0], branch, pair)
        pair = at(pairs, branch)[None, :]
        sources = np.arange(4 * categories, dtype=np.uint32)[:, None]
        ones = jnp.where(pair >> 2 == sources, np.uint32(1) << (8 * (pair & 3)), 0)
        return pairs, set_at(carry[1], branch, add(ones[:, k : k + LANES] for k in range(0, width, LANES)))

    blank = jnp.zeros((top + 1, 4 * categories, LANES), jnp.uint32)
    pairs, counts = lax.fori_loop(0, branches + 1, descend, (space[2], blank))
    return (partials, known, pairs), counts


def draw_changes(keys: Array, kinds: list[Kind], columns: Columns, walks: Walk, matrices: Array, plan: Plan) -> Changes:
    _, n, width = columns.codes.shape
    loci, branches, categories = matrices.shape[:3]
    draws_a_site = branches + (categories > 1)

    def blank() -> Workspace:
        known, pairs = jnp.zeros((2, branches, width), jnp.uint32)
        return jnp.zeros((branches, categories, 4, width), jnp.float32), known, pairs

    def unpacked(lanes: UInt32[Array, "branch source lane"]) -> UInt32[Array, "branch source 4"]:
        return (total(lanes)[:, :, None] >> np.arange(0, 32, 8, dtype=np.uint32)[None, None, :]) & 255

    # On a CPU, one chunk after another through one workspace.
    def loop(count: Array, by_locus: tuple, codes: Array, owner: Array) -> Array:
        def step(index: Array, carry: tuple[Workspace, Array]) -> tuple[Workspace, Array]:
            key, start, walk, own = jax.tree.map(lambda x: x[owner[index]], by_locus)
            space, lanes = _draw_chunk(key, (index - start) * draws_a_site, walk, own, codes[index], carry[0])
            return space, set_at(carry[1], owner[index], at(carry[1], owner[index]) + unpacked(lanes))

        return lax.fori_loop(0, count, step, (blank(), jnp.zeros((loci, branches, 4 * categories, 4), jnp.uint32)))[1]

    # In a batch, all at once. Padding is walked too, and not counted.
    def all_at_once(count: Array, by_locus: tuple, codes: Array, owner: Array) -> Array:
        def of_chunk(index: Array, codes: Array, locus: Array) -> Array:
            key, start, walk, own = jax.tree.map(lambda x: x[locus], by_locus)
            padded = walk._replace(coalescences=n - 1)
            _, lanes = _draw_chunk(key, (index - start) * draws_a_site, padded, own, codes, blank())
            is_real = (jnp.arange(branches) < 2 * walk.coalescences) | (jnp.arange(branches) == branches - 1)
            return jnp.where((is_real & (index < count))[:, None, None], unpacked(lanes), 0)

        return jax.ops.segment_sum(jax.vmap(of_chunk)(jnp.arange(len(owner)), codes, owner), owner, loci)

    halves = jnp.stack([keys, keys >> 32], 1).astype(jnp.uint32)
    starts = first(columns.locus[None, :] == jnp.arange(loci)[:, None])
    arguments = columns.chunks, (halves, starts, walks, matrices.astype(jnp.float32)), columns.codes, columns.locus
    counts = as_one_kernel(loop, *arguments) if plan.one_kernel else all_at_once(*arguments)
    counts = counts.astype(jnp.float32)
    counts = counts.reshape(loci, branches, categories, 4, 4)
    along = counts[:, :-1]
    by_kind = [add(along[..., i, j].T for pair in kind.pairs for i, j in sorted({pair, pair[::-1]})) for kind in kinds]
    arrivals = jnp.where(np.eye(4, dtype=bool)[None], 0.0, along.sum((1, 2))).sum(1) + counts[:, -1, :, 0].sum(1)
    return Changes(jnp.stack(by_kind), arrivals)


def no_changes(spec: ModelSpec, genes: GeneTree) -> Changes:
    loci, coalescences = genes.height.shape
    shape = len(kinds_of(spec)), max(locus.gamma_categories for locus in spec.loci), 2 * coalescences, loci
    return Changes(jnp.zeros(shape, jnp.float32), jnp.zeros((loci, 4), jnp.float32))


def log_likelihood_given(
    kinds: list[Kind], changes: Changes, process: Process, genes: GeneTree
) -> Float[Array, " locus"]:
    """Without the categories' own chances, which are constant. The loci lie side by side in float32, so that the logarithms
    vectorise."""

    def single(values: Float[Array, "*category locus"]) -> Array:
        return once(values.astype(jnp.float32)).reshape(-1, 1, len(genes.size))

    length = once(jax.vmap(branch_lengths)(process, genes).reshape(len(genes.size), -1).T.astype(jnp.float32))[None]
    decay = once([jnp.expm1(length * single(process.rate.T * value[None, :])) for value in process.eigenvalues.T])
    terms = []
    for count, kind in zip(changes.kinds, kinds, strict=True):
        old, new = kind.pairs[0]
        scale = 1.0 if old == new else process.frequencies[:, new]
        change = add(decay[k] * single(process.matrices[:, k, old, new] / scale) for k in kind.eigenvalues)
        terms.append(count * (jnp.log1p(change) if old == new else jnp.log(jnp.where(count > 0, change, 1.0))))
    of_branches = once(add(terms)).astype(float).reshape(-1, len(genes.size)).sum(0)
    return of_branches + (changes.arrivals * jnp.log(process.frequencies)).sum(1)
