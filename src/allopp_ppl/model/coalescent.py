"""The density of a gene tree in the table of segments."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from allopp_ppl.model.placement import Placement, place
from allopp_ppl.trees.arrays import once
from allopp_ppl.trees.gene_tree import GeneTree
from allopp_ppl.trees.segments import Segments, climb


def _log_density(segments: Segments, tree: GeneTree, placement: Placement) -> Float[Array, ""]:
    """A coalescence that leaves k lineages in its segment gives −k·Λ(t) − log θ(t), and the m that leave the segment give
    −C(m,2)·Λ(top)."""
    segment, height = placement.segment, tree.height
    named = once(jnp.where(tree.real, segment, -1).astype(jnp.int32))
    later = (named[:, None] == named[None, :]) & (height[:, None] > height[None, :])
    gained, log_theta = climb(segments, segment, jnp.where(tree.real, height, segments.bottom[segment]))
    events = (placement.leaving[segment] + once(later.sum(0, dtype=jnp.int32))) * gained + log_theta
    waiting = placement.leaving * (placement.leaving - 1) / 2 * segments.span
    return jnp.where(placement.fits, -jnp.where(tree.real, events, 0.0).sum() - waiting.sum(), -jnp.inf)


def log_coalescent(segments: Segments, genes: GeneTree, placement: Placement | None = None) -> Float[Array, " locus"]:
    placement = place(segments, genes) if placement is None else placement
    return jax.vmap(_log_density, (None, 0, 0))(segments, genes, placement)
