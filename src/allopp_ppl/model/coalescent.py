"""The density of a gene tree in the table of segments."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from allopp_ppl.model.placement import Placement, place
from allopp_ppl.trees.arrays import once
from allopp_ppl.trees.gene_tree import GeneTree
from allopp_ppl.trees.segments import Segments, climb


def log_paralogues_last(segments: Segments, tree: GeneTree) -> Float[Array, ""]:
    """The factor on the plain coalescent, in which a paralogue would be one more lineage from the root up.

    The p paralogues wait until the others have coalesced, which takes away their pairs with those and with one another until then.
    Then they join one by one, and each of i gets 1/i of the rate C(i+1, 2). Were they free to join earlier, a locus with unequal
    rates could be rerooted by calling its outgroup a paralogue."""
    if not len(tree.pendant):  # a model without strays
        return jnp.zeros(())
    root = segments.of_tip[-1]
    n = tree.capacity
    is_paralogue = (tree.tip_of == len(segments.of_tip) - 1) & tree.real_sequence
    joining = once(jnp.pad(is_paralogue, (0, n - 1))[tree.children].sum(1) * tree.real)
    of_others = tree.real & (joining == 0)
    count = is_paralogue.sum()
    is_early = jnp.pad(joining > 0, (n, 0))[tree.children].any(1) & of_others
    level = jnp.where(of_others, jnp.maximum(tree.height - segments.bottom[root], 0.0), 0.0) / segments.theta[root]
    log_choices = jnp.asarray(np.log(np.arange(1, n + 1) / 2).clip(0).cumsum())[(joining == 1).sum()]
    return jnp.where(is_early.any(), -jnp.inf, count * (level.sum() + (count + 1) / 2 * level.max()) + log_choices)


def lineages_left(tree: GeneTree, placement: Placement) -> Float[Array, " coalescence"]:
    """In its segment, after each coalescence."""
    named = once(jnp.where(tree.real, placement.segment, -1).astype(jnp.int32))
    later = (named[:, None] == named[None, :]) & (tree.height[:, None] > tree.height[None, :])
    return placement.leaving[placement.segment] + once(later.sum(0, dtype=jnp.int32))


def _log_density(segments: Segments, tree: GeneTree, placement: Placement) -> Float[Array, ""]:
    """A coalescence that leaves k lineages in its segment gives −k·Λ(t) − log θ(t), and the m that leave the segment give
    −C(m,2)·Λ(top)."""
    segment = placement.segment
    height = tree.height
    gained, log_theta = climb(segments, segment, jnp.where(tree.real, height, segments.bottom[segment]))
    events = lineages_left(tree, placement) * gained + log_theta
    waiting = placement.leaving * (placement.leaving - 1) / 2 * segments.span
    total = -jnp.where(tree.real, events, 0.0).sum() - waiting.sum()
    return jnp.where(placement.fits, total + log_paralogues_last(segments, tree), -jnp.inf)


def log_coalescent(segments: Segments, genes: GeneTree, placement: Placement | None = None) -> Float[Array, " locus"]:
    placement = place(segments, genes) if placement is None else placement
    return jax.vmap(_log_density, (None, 0, 0))(segments, genes, placement)
