"""Prune a lineage of the species history and graft it elsewhere: SPR.

One proposal moves a leg, a part of the backbone or of a MUL-tree, or a clade of polyploids, onto any lineage with as many
subgenomes. All its strands move at once, and each finds a partner among the target's.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from allopp_ppl.model.terms.term import Input
from allopp_ppl.moves.chance import logistic, uniforms
from allopp_ppl.moves.move import Part, Turn
from allopp_ppl.moves.responses.carry import CARRY
from allopp_ppl.moves.responses.reattach import REATTACH, REDRAW
from allopp_ppl.moves.responses.still import STILL
from allopp_ppl.moves.species.rearrange import rearrangement
from allopp_ppl.moves.state import State
from allopp_ppl.trees.arrays import choose, first, put, select
from allopp_ppl.trees.species_tree import History, ends_in_speciation, has_parent, is_passage, siblings

STEP_RANGE = 30  # steps in height come in sizes down to this fraction of the largest


class Reach(NamedTuple):
    """How far a clade goes."""

    height_step: Float[Array, ""] | float  # the largest standard deviation of the change in log height
    decay: Float[Array, ""] | float  # a branch's weight falls by this with every node between it and the old place
    stay: Float[Array, ""] | float  # the weight of the old branch


def _swapped(values: Array, lineage: Int[Array, " node"], one: Array, other: Array) -> Array:
    """Those of two lineages."""
    return jnp.where(lineage == lineage[one], values[other], jnp.where(lineage == lineage[other], values[one], values))


def _regrafted_rates(before: History, after: History, sibling: Array, joint: Array, target: Array) -> Array | None:
    """Of the two branches that become one, the longer keeps its rate. So does the longer part of the one that is cut in two."""
    rate = before.rate
    if rate is None:
        return None
    lineage = before.lineage
    for history, lower in ((before, sibling), (after, target)):
        duration = jnp.where(has_parent(history.up), history.height[history.up] - history.height, jnp.inf)
        swaps = (duration[joint] > duration[lower]) & (lineage[sibling] != lineage[target])
        rate = jnp.where(swaps, _swapped(rate, lineage, lower, joint), rate)
    return rate


def with_joint_moved(
    history: History, up: Array, height: Array, sibling: Array, joint: Array, target: Array
) -> History:
    """From above its sibling to above the target. The θ at the top of a branch stays there."""
    lineage = history.lineage
    theta = _swapped(_swapped(history.theta, lineage, sibling, joint), lineage, target, joint)
    grafted = history._replace(up=up, height=jnp.where(lineage == lineage[joint], height, history.height), theta=theta)
    return grafted._replace(rate=_regrafted_rates(history, grafted, sibling, joint, target))


def detach(
    up: Int[Array, " node"], is_joint: Bool[Array, " node"], moving: Bool[Array, " node"]
) -> Int[Array, " node"]:
    """The siblings take over the joints' branches."""
    node = jnp.arange(len(moving))
    return jnp.where(is_joint[up] & ~moving & ~is_joint, jnp.where(up[up] == up, node, up[up]), up)


def graft(up: Int[Array, " node"], joint: Array, target: Array) -> Int[Array, " node"]:
    return put(put(up, joint, jnp.where(up[target] == target, joint, up[target])), target, joint)


def regraft(turn: Turn, reach: Reach, state: State, history: History) -> tuple[History, Bool[Array, " node"], Array]:
    taxa = turn.model.spec.taxa
    topology = state.topology
    lineage = history.lineage
    node = jnp.arange(taxa.segments)
    above = topology.above
    uniform = uniforms(turn.key, 4 + max(taxa.subgenomes))

    # Choose a lineage and take it off, with the joint above it.
    clade = choose(uniform[0], ends_in_speciation(taxa, history.up))
    sibling = siblings(history.up)
    joint = history.up[clade]
    moving = lineage == lineage[clade]
    is_joint = lineage == lineage[joint]

    pruned = detach(history.up, is_joint, moving)
    ceiling = jnp.where(pruned == node, jnp.inf, history.height[pruned])
    eligible = ~moving & ~is_joint & (topology.strands == topology.strands[clade]) & above[: taxa.tips].any(0)

    def nearness(origin: Array) -> Float[Array, " node"]:
        return reach.decay ** ((above != above[origin][None, :]) & ~(is_joint | is_passage(taxa))[None, :]).sum(1)

    def weights(origin: Array, height: Array) -> Float[Array, " node"]:
        alive = eligible & (history.height < height) & (height < ceiling)
        return jnp.where(alive, jnp.where(node == origin, reach.stay, nearness(origin)), 0.0)

    # Draw the joint's new height, and a branch that exists at that height.
    log_change = reach.height_step * STEP_RANGE ** -uniform[1] * logistic(uniform[2])
    height = history.height[joint] * jnp.exp(log_change)
    forward = weights(sibling[clade], height)
    target = choose(uniform[3], forward)
    log_hastings = log_change + jnp.log(forward.sum() / weights(target, history.height[joint]).sum())

    def pair_next(index: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        """The weight of a pair is the same both ways, so only the totals enter the ratio."""
        up, waiting, free, log_hastings = carry
        strand = first(waiting)
        chances = jnp.where(free, nearness(sibling[strand]), 0.0)
        partner = choose(uniform[4 + index], chances)
        log_hastings += jnp.log(chances.sum() / jnp.where(waiting, nearness(partner)[sibling], 0.0).sum())
        paired = graft(up, history.up[strand], partner), put(waiting, strand, False), put(free, partner, False)
        return select(waiting.any(), (*paired, log_hastings), carry)

    # Graft the chosen strand, and then pair each of the others with a free strand of the target's lineage.
    start = graft(pruned, joint, target), moving & (node != clade), (lineage == lineage[target]) & (node != target)
    strands = max(taxa.subgenomes) if turn.model.plan.batched else topology.strands[clade]
    up, _, _, log_hastings = jax.lax.fori_loop(1, strands, pair_next, (*start, log_hastings))
    grafted = with_joint_moved(history, up, height, sibling[clade], joint, target)
    possible = (forward.sum() > 0) & (height > history.height[clade])
    return grafted, (above & moving[None, :]).any(1), jnp.where(possible, log_hastings, -jnp.inf)


HOP = Part(regraft, Input.HISTORY, Reach(0.0, 0.35, 0.0))  # to a branch nearby, at the same height
SLIDE = Part(regraft, Input.HISTORY, Reach(0.7, 0.1, 1.0))  # up or down, and past a node if need be
LEAP = Part(regraft, Input.HISTORY, Reach(1.5, 0.6, 0.0))  # almost anywhere
MOVES = [
    rearrangement("hop", HOP, STILL),
    rearrangement("hop, reattach", HOP, REATTACH),
    rearrangement("slide", SLIDE, STILL),
    rearrangement("slide, carry", SLIDE, CARRY),
    rearrangement("leap, redraw", LEAP, REDRAW),
]
