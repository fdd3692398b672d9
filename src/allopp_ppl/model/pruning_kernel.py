"""Felsenstein's pruning as one Pallas kernel, for a GPU. `pruning.prune` is its plain twin.

Each thread takes one site pattern and one rate category through a whole gene tree. It visits the coalescences in post-order, the
larger child first, so that at most log₂ n partial likelihoods wait at any time. Those fit in its registers, as a stack, and
no partial is ever written to memory. They are float32, rescaled by a power of two at every coalescence.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from allopp_ppl.data.packing import Loci
from allopp_ppl.model.pruning import Walk
from allopp_ppl.trees.arrays import add, ancestry, first

Partial = list[Float[Array, " pattern"]]  # one array for each base
WARP = 32  # threads


def post_order(walk: Walk) -> Int[Array, " step"]:
    """For each coalescence in the order of its visit, the branch above its larger child. Padding comes last."""
    index = jnp.arange(len(walk.above))
    n = len(index) + 1
    is_real = index < walk.coalescences
    parent = jnp.where(index < walk.coalescences - 1, walk.above >> 1, index)
    above = ancestry(parent)
    size = above.sum(0)  # in coalescences
    of_child = jnp.pad(size, (n, 0))[walk.below[:-1]].reshape(-1, 2)
    larger = 2 * index + (of_child[:, 1] > of_child[:, 0])

    # Before a coalescence come its descendants, and the larger sister of each smaller child on its way to the root.
    waits_for = jnp.where((parent != index) & (walk.above != larger[parent]), size[parent] - size - 1, 0)
    place = jnp.where(is_real, size - 1 + (above * waits_for[None, :]).sum(1), index)
    return larger[first(place[None, :] == index[:, None])]


def _kernel(owner: Any, order: Any, below: Any, matrices: Any, codes: Any, scaled: Any, exponents: Any) -> None:
    """The arguments are references to memory. A step of `order` that is negative is padding."""
    from jax.experimental import pallas

    locus = owner[pallas.program_id(0)]
    category = pallas.program_id(1)
    n, width = codes.shape
    blank = [jnp.zeros(width, jnp.float32)] * 4

    def message(branch: Array, held: Partial) -> Partial:
        """At the top of a branch, from the sequence under it or else from what is `held`."""
        node = below[locus, branch]
        code = codes[jnp.minimum(node, n - 1), :].astype(jnp.int32)
        under = [jnp.where(node < n, ((code >> base) & 1).astype(jnp.float32), held[base]) for base in range(4)]
        return [add(matrices[locus, branch, category, top, k] * under[k] for k in range(4)) for top in range(4)]

    def either(condition: Array, one: Any, other: Any) -> Any:
        return jax.tree.map(partial(jnp.where, condition), one, other)

    def visit(step: Array, carry: tuple[list[Partial], Array]) -> tuple[list[Partial], Array]:
        """Take off the stack each child that is no sequence, and put the coalescence on it."""
        stack, exponent = carry
        larger = jnp.maximum(order[locus, step], 0)
        takes_one = below[locus, larger] >= n
        takes_two = below[locus, larger ^ 1] >= n
        padded = [*stack, blank, blank]
        one = message(larger, either(takes_two, padded[1], padded[0]))
        other = message(larger ^ 1, padded[0])
        product = [one[base] * other[base] for base in range(4)]
        power = lax.bitcast_convert_type(add(product), jnp.int32) >> 23
        scale = lax.bitcast_convert_type((254 - power) << 23, jnp.float32)
        rest = either(takes_two, padded[2:-1], either(takes_one, padded[1:-2], padded[:-3]))
        visited = [[each * scale for each in product], *rest], exponent + power - 127
        return either(order[locus, step] >= 0, visited, carry)

    start = [blank] * (n.bit_length() - 1), jnp.zeros(width, jnp.int32)
    stack, exponents[...] = lax.fori_loop(np.int32(0), np.int32(n - 1), visit, start)
    scaled[...] = add(matrices[locus, 2 * n - 2, category, 0, base] * stack[0][base] for base in range(4))


def log_variable_sites(
    loci: Loci, walks: Walk, matrices: Float[Array, "locus branch category 4 4"], interpret: bool = False
) -> Float[Array, "chunk pattern"]:
    """Each pattern's log likelihood as a variable site. The chunks' width is a power of two. With `interpret`, a CPU can run it."""
    # Only a GPU needs these, and they are slow to import.
    from jax.experimental import pallas
    from jax.experimental.pallas import triton

    chunks, n, width = loci.codes.shape
    shape = chunks, matrices.shape[2], width
    is_real = jnp.arange(n - 1)[None, :] < jnp.asarray(walks.coalescences)[:, None]
    order = jnp.where(is_real, jax.vmap(post_order)(walks), -1)
    tables = [x.astype(jnp.int32) for x in (loci.locus, order, walks.below)] + [matrices.astype(jnp.float32)]
    by_chunk = pallas.BlockSpec((None, n, width), lambda chunk, _: (chunk, 0, 0))
    by_category = pallas.BlockSpec((None, None, width), lambda chunk, category: (chunk, category, 0))
    scaled, exponent = pallas.pallas_call(
        _kernel,
        out_shape=[jax.ShapeDtypeStruct(shape, kind) for kind in (jnp.float32, jnp.int32)],
        grid=shape[:2],
        in_specs=[*[pallas.BlockSpec()] * len(tables), by_chunk],
        out_specs=[by_category] * 2,
        compiler_params=triton.CompilerParams(num_warps=max(width // WARP, 1), num_stages=1),
        interpret=interpret,
        name="pruning",
    )(*tables, loci.codes)
    log_category = jnp.log(scaled).astype(float) + exponent * np.log(2.0)
    return jax.nn.logsumexp(log_category, 1) if shape[1] > 1 else log_category[:, 0]
