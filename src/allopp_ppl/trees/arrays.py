"""Operations on small arrays, written without sorts or scatters, which XLA makes slow at this size."""

import operator
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, Bool, Float, Int, Shaped

Tree = TypeVar("Tree")
_in_one_kernel = ContextVar("in_one_kernel", default=False)
_for_gpu = ContextVar("for_gpu", default=False)


@contextmanager
def hints_for(gpu: bool) -> Iterator[None]:
    """Trace for a GPU, where a launch costs more than repeated arithmetic: XLA may fuse freely, and short loops are unrolled."""
    token = _for_gpu.set(gpu)
    try:
        yield
    finally:
        _for_gpu.reset(token)


def unrolls() -> bool:
    return _for_gpu.get()


def folding_constants() -> AbstractContextManager:
    """For a GPU, work out while tracing what depends on no argument. XLA would launch a kernel for each log Γ of a constant."""
    return jax.ensure_compile_time_eval() if _for_gpu.get() else nullcontext()


def rows_of(index: Int[Array, "..."], *columns: Float[Array, " n"]) -> list[Float[Array, "..."]]:
    """Each column at `index`. For a GPU that is one gather, whose gradient is then one scatter and not several."""
    if not _for_gpu.get():
        return [column[index] for column in columns]
    return list(jnp.unstack(jnp.stack(columns, 1)[index], axis=-1))


def _filled(values: Tree) -> tuple[list[Array], Callable[[list[Array]], Tree]]:
    """The arrays that are not empty, and the function that puts others in their places."""
    leaves, shape = jax.tree.flatten(values)

    def restore(filled: list[Array]) -> Tree:
        rest = iter(filled)
        return jax.tree.unflatten(shape, [next(rest) if jnp.size(x) else jnp.zeros(x.shape, x.dtype) for x in leaves])

    return [x for x in leaves if jnp.size(x)], restore


def once(values: Tree) -> Tree:
    """Keep XLA from fusing the computation of `values` into their users, which would repeat it for every element read."""
    if _for_gpu.get():
        return values
    if _in_one_kernel.get():  # which cannot hold a barrier
        filled, restore = _filled(values)
        return restore(set_xla_metadata(jax.jit(lambda x: x)(filled), inlineable="false"))
    return jax.lax.optimization_barrier(values)


def ranks(keys: Shaped[Array, " n"]) -> Int[Array, " n"]:
    """Each key's place in a stable ascending sort."""
    index = jnp.arange(len(keys))
    before = (keys[None, :] < keys[:, None]) | ((keys[None, :] == keys[:, None]) & (index[None, :] < index[:, None]))
    return once(before.sum(1, dtype=jnp.int32).astype(int))


def invert(permutation: Int[Array, " n"]) -> Int[Array, " n"]:
    return first(permutation.astype(jnp.int32)[None, :] == jnp.arange(len(permutation), dtype=jnp.int32)[:, None])


def at(values: Array, index: Array) -> Array:
    """One row, by an index that is known not to be negative."""
    return jax.lax.dynamic_index_in_dim(values, index, keepdims=False, allow_negative_indices=False)


def set_at(values: Array, index: Array | int, value: Array) -> Array:
    return jax.lax.dynamic_update_index_in_dim(values, value, index, 0, allow_negative_indices=False)


def add(terms: Iterable[Array]) -> Array:
    """A sum written out as additions, which XLA fuses where it would hand a reduction to a library."""
    return reduce(operator.add, terms)


def put(values: Shaped[Array, " n"], index: Any, value: Any) -> Shaped[Array, " n"]:
    return jnp.where(jnp.arange(len(values)) == index, value, values)


def first(mask: Bool[Array, "... n"]) -> Int[Array, "..."]:
    """The index of the first true entry along the last axis, or the last index if there is none."""
    size = mask.shape[-1]
    return once(jnp.where(mask, jnp.arange(size, dtype=jnp.int32), size - 1).min(-1).astype(int))


def running_total(values: Shaped[Array, "... n"]) -> Shaped[Array, "... n"]:
    """`jnp.cumsum` along the last axis. For a GPU it is a masked sum, which XLA can fuse, and does not fail to compile."""
    if not _for_gpu.get():
        return jnp.cumsum(values, -1)
    is_earlier = jnp.expand_dims(jnp.tri(values.shape[-1], dtype=bool), range(values.ndim - 1))
    return jnp.where(is_earlier, values[..., None, :], 0).sum(-1)


def choose(uniform: Float[Array, ""], weights: Shaped[Array, " n"]) -> Int[Array, ""]:
    """An index drawn in proportion to `weights`, by inverting their running total."""
    total = running_total(weights.astype(float))
    return first(total > uniform * total[-1])


def ancestry(parent: Int[Array, " n"]) -> Bool[Array, "n n"]:
    """Entry [i, j] says that j is i or an ancestor of i. A root is its own parent."""

    def double(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        above, leap = carry
        return above | above[leap], leap[leap]

    start = jnp.eye(len(parent), dtype=bool), parent
    return jax.lax.fori_loop(0, (len(parent) - 1).bit_length(), double, start, unroll=unrolls())[0]


def descendants(parent: Int[Array, " n"], node: Array) -> Bool[Array, " n"]:
    """One column of `ancestry`."""
    below = jnp.arange(len(parent)) == node
    for _ in range(len(parent).bit_length()):
        below, parent = once((below | below[parent], parent[parent]))
    return below


def select(condition: Bool[Array, "..."], chosen: Tree, otherwise: Tree) -> Tree:
    """`jnp.where` over a pytree, with the condition on the leading axes."""

    def leaf(a: Array, b: Array) -> Array:
        return jnp.where(condition.reshape(condition.shape + (1,) * (jnp.ndim(a) - condition.ndim)), a, b)

    return jax.tree.map(leaf, chosen, otherwise)


def as_one_kernel(loop: Callable[..., Any], count: Array, *arguments: Any) -> Any:
    """Have XLA compile a nest of CPU loops whole. JAX 0.10 otherwise dispatches each small step; later ones need no hint."""
    if jax.__version_info__ >= (0, 11):
        return loop(count, *arguments)

    # XLA aborts if such a kernel has an argument that it never reads. So none is empty or known to be constant, and the
    # count is made to depend on them all.
    filled, restore = _filled(arguments)

    def kernel(count: Array, filled: list[Array]) -> Any:
        for values in filled:
            count += values.reshape(-1)[0].astype(float) == -1e300
        token = _in_one_kernel.set(True)
        try:
            return loop(count, *restore(filled))
        finally:
            _in_one_kernel.reset(token)

    return set_xla_metadata(jax.jit(kernel)(*once((count, filled))), xla_cpu_small_call="true", inlineable="false")


def over_loci(one_kernel: bool, function: Callable[..., Any], shared: tuple, own: tuple) -> Any:
    """`function(*shared, *own)` at each locus. If it has a loop over the nodes, one kernel saves a dispatch at every step."""
    if not one_kernel:
        return jax.vmap(function, (None,) * len(shared) + (0,) * len(own))(*shared, *own)
    loci = len(jax.tree.leaves(own)[0])
    traced_once = jax.jit(function, inline=True)  # for its shapes, for the loop, and for every other move that calls it

    def loop(count: Array, shared: tuple, own: tuple) -> Any:
        def at_locus(locus: Array) -> Any:
            return traced_once(*shared, *jax.tree.map(lambda x: x[locus], own))

        def step(locus: Array, results: Any) -> Any:
            return jax.tree.map(lambda every, one: set_at(every, locus, one), results, at_locus(locus))

        blank = jax.tree.map(lambda x: jnp.zeros((loci, *x.shape), x.dtype), jax.eval_shape(at_locus, count))
        return jax.lax.fori_loop(0, count, step, blank)

    return as_one_kernel(loop, jnp.asarray(loci), shared, own)
