"""Carry a gene tree along with any change to the species history or the assignment: a rubber band (Rannala & Yang
2003) that stretches in coalescent units.

Each coalescence keeps its *wait*: the levels by which it lies above the lowest place where it could be, which is the
latest of its two children and the meeting of their populations. The topology is kept and the result always fits. The
Jacobian, θ'(t')/θ(t) for each coalescence, cancels the 1/θ of the density.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from allopp_ppl.model.joint import Model
from allopp_ppl.model.placement import meetings
from allopp_ppl.model.terms.term import Input
from allopp_ppl.moves.move import Part, Turn
from allopp_ppl.moves.proposal import Proposal
from allopp_ppl.moves.state import State
from allopp_ppl.trees.arrays import at, first, once, over_loci, set_at
from allopp_ppl.trees.gene_tree import GeneTree, nesting
from allopp_ppl.trees.segments import Segments, ascend, ascend_at_once, climb, height_in


class Waits(NamedTuple):
    wait: Float[Array, "locus coalescence"]
    log_theta: Float[Array, "locus coalescence"]
    nesting: Bool[Array, "locus coalescence coalescence"] | None  # where the waits are stacked by tables


def waits_of(model: Model, state: State) -> Waits:
    segments = model.segments(state.topology, state.sites)
    genes = state.genes
    segment, meeting, *_ = model.place(segments, genes)
    gained, log_theta = climb(segments, segment, jnp.where(genes.real, genes.height, segments.bottom[segment]))
    level = once(jnp.concatenate([jnp.full(genes.tip_of.shape, -jnp.inf), segments.level[segment] + gained], 1))
    left, right = (jnp.take_along_axis(level, genes.children[..., side], 1, mode="clip") for side in range(2))
    floor = jnp.maximum(jnp.maximum(left, right), segments.level[meeting])
    above = None if model.plan.one_kernel else jax.vmap(nesting)(genes)
    return once(Waits(level[:, genes.capacity :] - floor, log_theta, above))


def _stack_waits(segments: Segments, tree: GeneTree, wait: Float[Array, " coalescence"]) -> tuple[Array, Array, Array]:
    """Each coalescence's level, its segment, and its *anchor*: the segment on whose foot its pile of waits stands."""
    n = tree.capacity
    meeting = meetings(segments, tree)

    def step(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        level, anchor = carry
        left, right = at(tree.children, j)
        own = at(meeting, j)
        child = jnp.where(at(level, left) > at(level, right), left, right)
        floor = at(segments.level, own)
        below = at(level, child)
        reached, own = once((at(wait, j) + jnp.maximum(below, floor), jnp.where(below > floor, at(anchor, child), own)))
        return set_at(level, n + j, reached), set_at(anchor, n + j, own)

    level, anchor = jax.lax.fori_loop(0, n - 1, step, (jnp.full(2 * n - 1, -jnp.inf), jnp.zeros(2 * n - 1, int)))
    return level[n:], ascend(segments, meeting, level[n:], segments.level_range[1]), anchor[n:]


def _stack_waits_at_once(
    segments: Segments, meeting: Int[Array, " coalescence"], wait: Float[Array, " coalescence"], above: Array
) -> tuple[Array, Array, Array]:
    """The twin of `_stack_waits` that has no loop. A level is the highest of the piles of waits from its descendants' floors."""
    to_root = jnp.where(above, wait[None, :], 0.0).sum(1)
    piles = jnp.where(above.T, (segments.level[meeting] + to_root)[None, :], -jnp.inf)
    highest = piles.max(1)
    level = highest - to_root + wait
    anchor = meeting[first(piles == highest[:, None])]
    return level, ascend_at_once(segments, meeting, level, segments.level_range[1]), anchor


def carry(
    model: Model, waits: Waits, new: Segments, genes: GeneTree, meeting: Int[Array, "locus coalescence"] | None = None
) -> tuple[GeneTree, Float[Array, " locus"]]:
    """The gene trees, with the assignment of `genes`, in the `new` segments; and the log Jacobian."""
    fixed = jax.lax.stop_gradient(new)
    if model.plan.one_kernel:
        level, segment, anchor = over_loci(True, _stack_waits, (fixed,), (genes, waits.wait))
    else:
        meeting = jax.vmap(meetings, (None, 0))(fixed, genes) if meeting is None else meeting
        assert waits.nesting is not None
        stack = jax.vmap(_stack_waits_at_once, (None, 0, 0, 0))
        level, segment, anchor = stack(fixed, meeting, waits.wait, waits.nesting)
    # This adds nothing, but gives the gradient without a pass back through the stacking.
    level += (new.level - fixed.level)[anchor]
    height, log_theta = height_in(new, segment, level)
    log_jacobian = jnp.where(genes.real, log_theta - waits.log_theta, 0.0).sum(1)
    return genes._replace(height=once(jnp.where(genes.real, height, 1.0))), log_jacobian


def _respond(turn: Turn, _: tuple, state: State, proposal: Proposal, new: Segments) -> tuple[GeneTree, Array]:
    return carry(turn.model, waits_of(turn.model, state), new, state.genes._replace(tip_of=proposal.tip_of))


CARRY = Part(_respond, Input.GENE_TREES)
