"""The log likelihood of every locus, from its chunks of site patterns."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from allopp_ppl.data.dataset import ANY_BASE
from allopp_ppl.data.packing import Loci
from allopp_ppl.model.ancestral import draw_changes, kinds_of, log_likelihood_given
from allopp_ppl.model.phases import by_locus, is_site
from allopp_ppl.model.pruning import Chunk, Walk, Workspace, prune, prune_each, prune_with_gradient, workspace
from allopp_ppl.model.pruning_kernel import log_variable_sites
from allopp_ppl.model.substitution import Process, branch_lengths, root_matrix, transition_probabilities
from allopp_ppl.model.summed_phases import LogSites, log_gain
from allopp_ppl.plan.plan import Plan
from allopp_ppl.spec import ModelSpec
from allopp_ppl.trees.arrays import as_one_kernel, at, first, once, select, set_at
from allopp_ppl.trees.gene_tree import GeneTree


def _walk(tree: GeneTree) -> Walk:
    n = tree.capacity
    below = jnp.append(tree.children.reshape(-1), n + tree.size - 2)
    above = first(below[None, :] == jnp.arange(n, 2 * n - 1)[:, None])
    return Walk(below, jnp.where(tree.real, above, 2 * jnp.arange(n - 1)), tree.size - 1)


def _matrices(process: Process, tree: GeneTree) -> Float[Array, "branch category 4 4"]:
    lengths = once(branch_lengths(process, tree).reshape(-1))
    return jnp.concatenate([transition_probabilities(process, lengths), root_matrix(process)[None]])


def sum_by_locus(by_chunk: Float[Array, " chunk"], owner: Array, loci: int) -> Float[Array, " locus"]:
    """Unlike a scatter, this takes one launch, and adds in the same order every time."""
    return jnp.where(owner[None, :] == jnp.arange(loci)[:, None], by_chunk[None, :], 0.0).sum(1)


def _over_chunks(
    plan: Plan,
    gradient: bool,
    matrices: Array,
    invariant: Array | None,
    walks: Walk,
    loci: Loci,
    wanted: Array | None = None,
) -> Any:
    """Prune every chunk, or at least those of the `wanted` loci. The value and the gradient by the matrices are summed by locus."""
    chunks = Chunk(loci.codes, loci.weights, invariant)
    run = prune_with_gradient if gradient else prune
    shape = loci.codes.shape[1], matrices.shape[2], loci.codes.shape[2], matrices.dtype

    # In a batch, all chunks at once.
    def batch(locus: Array, chunk: Chunk) -> tuple[Array, ...]:
        walk = Walk(walks.below[locus], walks.above[locus], walks.above.shape[1])
        return run(walk, matrices[locus], chunk, workspace(*shape))[1]

    if plan.batched:
        results = jax.vmap(batch)(loci.locus, chunks)
        return *(jax.ops.segment_sum(x, loci.locus, len(matrices)) for x in results[:2]), *results[2:]

    # On a CPU, one chunk after another through one workspace, which stays in the cache.
    def loop(
        count: Array, matrices: Array, walks: Walk, chunks: Chunk, owner: Array, listed: Array | None
    ) -> tuple[Array, ...]:
        def step(index: Array, carry: tuple[Workspace, tuple[Array, ...]]) -> tuple[Workspace, tuple[Array, ...]]:
            index = index if listed is None else listed[index]
            locus = owner[index]
            walk, own_matrices = jax.tree.map(lambda x: x[locus], (walks, matrices))
            space, results = run(walk, own_matrices, jax.tree.map(lambda x: x[index], chunks), carry[0])
            return space, tuple(
                jax.lax.dynamic_update_index_in_dim(total, total[row] + result, row, 0)
                for total, result, row in zip(carry[1], results, (locus, locus, index), strict=False)
            )

        totals = jnp.zeros(len(matrices)), jnp.zeros_like(matrices), jnp.zeros_like(chunks.weights)
        return jax.lax.fori_loop(0, count, step, (workspace(*shape), totals[: 3 if gradient else 1]))[1]

    count = loci.chunks
    listed = None
    if wanted is not None:
        is_listed = wanted[loci.locus] & (jnp.arange(len(loci.locus)) < count)
        count = is_listed.sum()
        (listed,) = jnp.nonzero(is_listed, size=len(is_listed))
    arguments = count, matrices, walks, chunks, loci.locus, listed
    return as_one_kernel(loop, *arguments) if plan.one_kernel else loop(*arguments)


def _in_precision(plan: Plan, gradient: bool, matrices: Array, invariant: Array | None, walks: Walk, loci: Loci) -> Any:
    """Partials in float32 take half the time. On a CPU, a locus at which they would underflow is pruned again in float64."""
    if plan.single_precision and plan.on_gpu and not gradient:
        log_site = log_variable_sites(loci, walks, matrices)
        log_site = log_site if invariant is None else jnp.logaddexp(log_site, invariant)
        by_chunk = jnp.where(loci.weights > 0, loci.weights * log_site, 0.0).sum(1)
        return (sum_by_locus(by_chunk, loci.locus, len(matrices)),)
    if not plan.single_precision or plan.batched:
        return _over_chunks(plan, gradient, matrices, invariant, walks, loci)
    single = _over_chunks(plan, gradient, matrices.astype(jnp.float32), invariant, walks, loci)
    single = tuple(part.astype(float) for part in single)
    sound = ~jnp.isnan(single[0])

    def mended() -> tuple[Array, ...]:
        double = _over_chunks(plan, gradient, matrices, invariant, walks, loci, ~sound)
        return tuple(map(select, (sound, sound, sound[loci.locus]), single, double))

    return jax.lax.cond(sound.all(), lambda: single, mended)


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _pruned(plan: Plan, matrices: Array, invariant: Array | None, walks: Walk, loci: Loci) -> Array:
    return _in_precision(plan, False, matrices, invariant, walks, loci)[0]


def _forward(plan: Plan, matrices: Array, invariant: Array | None, walks: Walk, loci: Loci) -> tuple[Array, Any]:
    value, by_matrices, by_invariant = _in_precision(plan, True, matrices, invariant, walks, loci)
    return value, (by_matrices, None if invariant is None else by_invariant, loci.locus)


def _backward(_: Plan, saved: Any, cotangent: Array) -> tuple[Array, Array | None, None, None]:
    by_matrices, by_invariant, locus = saved
    by_invariant = None if by_invariant is None else by_invariant * cotangent[locus, None]
    return by_matrices * cotangent[:, None, None, None, None], by_invariant, None, None


_pruned.defvjp(_forward, _backward)


def log_invariant(process: Process, loci: Loci) -> Float[Array, "chunk pattern"]:
    common = jax.lax.reduce(loci.codes, np.uint8(15), jax.lax.bitwise_and, (1,))
    allowed = (common[:, :, None] >> np.arange(4, dtype=np.uint8)[None, None, :]) & 1
    chance = (allowed * (process.frequencies * process.invariant_share[:, None])[loci.locus, None, :]).sum(-1)
    return jnp.where(chance > 0, jnp.log(jnp.where(chance > 0, chance, 1.0)), -jnp.inf)


def site_log_likelihoods(spec: ModelSpec, plan: Plan, loci: Loci, process: Process, genes: GeneTree) -> LogSites:
    """In both phases of the loci's `Choice`, and 0 past a locus's end."""
    reads = loci.reads
    assert reads is not None and loci.choice is not None
    _, _, n, width = loci.choice.haplotypes.shape
    both = loci._replace(codes=loci.choice.haplotypes.reshape(-1, n, width) & ANY_BASE, locus=jnp.tile(reads.locus, 2))
    invariant = log_invariant(process, both) if spec.uses("invariant_share") else None
    chunks = Chunk(both.codes, None, invariant)  # type: ignore[arg-type]
    trees = jax.vmap(_walk)(genes), jax.vmap(_matrices)(process, genes)

    def blank() -> Array:
        return workspace(n, process.rate.shape[1], width, np.dtype(float)).inside

    def batch(locus: Array, chunk: Chunk) -> Array:
        walk, matrices = jax.tree.map(lambda x: x[locus], trees)
        return prune_each(walk._replace(coalescences=n - 1), matrices, chunk, blank())[1]

    def loop(used: Array, trees: tuple, chunks: Chunk, owner: Array) -> Array:
        def step(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            row = (index >> 1) + (index & 1) * (len(owner) // 2)
            walk, matrices = jax.tree.map(lambda x: at(x, at(owner, row)), trees)
            partials, values = prune_each(walk, matrices, jax.tree.map(lambda x: at(x, row), chunks), carry[0])
            return partials, set_at(carry[1], row, values)

        return jax.lax.fori_loop(0, 2 * used, step, (blank(), jnp.zeros((len(owner), width))))[1]

    if plan.batched:
        values = jax.vmap(batch)(both.locus, chunks)
    else:
        arguments = (reads.sites > 0).sum(), trees, chunks, both.locus
        values = as_one_kernel(loop, *arguments) if plan.one_kernel else loop(*arguments)
    return jnp.where(is_site(reads)[None], values.reshape(2, -1, width), 0.0)


def log_likelihood(
    spec: ModelSpec, plan: Plan, loci: Loci, process: Process, genes: GeneTree
) -> Float[Array, " locus"]:
    if loci.choice is not None and loci.reads is not None:
        log_sites = site_log_likelihoods(spec, plan, loci, process, genes)
        return by_locus(loci.reads, log_sites[0].sum(1)) + log_gain(loci.reads, loci.choice, log_sites)
    if loci.changes is not None:
        return log_likelihood_given(kinds_of(spec), loci.changes, process, genes)
    invariant = log_invariant(process, loci) if spec.uses("invariant_share") else None
    return _pruned(plan, jax.vmap(_matrices)(process, genes), invariant, jax.vmap(_walk)(genes), loci)


def with_ancestral_bases(
    keys: Array, spec: ModelSpec, plan: Plan, loci: Loci, process: Process, genes: GeneTree
) -> Loci:
    assert loci.columns is not None
    walks = jax.vmap(_walk)(genes)
    matrices = jax.vmap(_matrices)(process, genes)
    return loci._replace(changes=draw_changes(keys, kinds_of(spec), loci.columns, walks, matrices, plan))
