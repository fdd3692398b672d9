"""Prune a clade of the species history and graft it elsewhere: SPR.

One proposal moves a leg, a part of the backbone or of a MUL-tree, or a clade of tetraploids, within its subtree or into
another hybridization's. Both copies of a tetraploid clade move at once.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from allopp_ppl.moves.chance import index_below, logistic
from allopp_ppl.moves.move import Part, Turn
from allopp_ppl.moves.responses.carry import CARRY
from allopp_ppl.moves.responses.reattach import REATTACH, REDRAW
from allopp_ppl.moves.responses.still import STILL
from allopp_ppl.moves.species.rearrange import rearrangement
from allopp_ppl.moves.state import State
from allopp_ppl.trees.arrays import choose, first, put, select
from allopp_ppl.trees.species_tree import History, Topology, is_leg, is_tied


class Reach(NamedTuple):
    """How far a clade goes."""

    height_step: Float[Array, ""]  # the largest standard deviation of the change in log height
    decay: Float[Array, ""]  # a branch's weight falls by this with every node between it and the old place
    stay: Float[Array, ""]  # the weight of the old branch


def _swap(values: Array, a: Array, b: Array) -> Array:
    return put(put(values, a, values[b]), b, values[a])


def _sibling(parent: Array, clade: Array) -> Array:
    node = jnp.arange(len(parent))
    return first((parent == parent[clade]) & (node != clade) & (parent != node))


def _prune(history: History, clade: Array) -> History:
    """The sibling takes over the joint's branch and the θ at its top. The joint is left as its own parent."""
    joint, sibling = history.parent[clade], _sibling(history.parent, clade)
    parent = put(history.parent, sibling, jnp.where(history.parent[joint] == joint, sibling, history.parent[joint]))
    return history._replace(
        parent=put(parent, joint, joint), theta_rootward=_swap(history.theta_rootward, sibling, joint)
    )


def _graft(history: History, joint: Array, target: Array, height: Array) -> History:
    parent = put(history.parent, joint, jnp.where(history.parent[target] == target, joint, history.parent[target]))
    return history._replace(
        parent=put(parent, target, joint),
        height=put(history.height, joint, height),
        hybrid_height=put(history.hybrid_height, joint, history.hybrid_height[target]),
        theta_hybrid=put(history.theta_hybrid, joint, history.theta_hybrid[target]),
        theta_rootward=_swap(history.theta_rootward, target, joint),
    )


def regraft(
    uniform: Float[Array, " 4"], topology: Topology, history: History, reach: Reach
) -> tuple[History, Bool[Array, " node"], Array]:
    """The new history, the nodes that moved, and the log Hastings ratio."""
    node, twin, above = jnp.arange(len(history.parent)), history.twin, topology.above
    clade = index_below(uniform[0], len(node) - 1)
    joint, sibling = history.parent[clade], _sibling(history.parent, clade)
    tied = is_tied(history)
    both = tied[joint]
    mirror = jnp.where(both, twin[clade], clade)
    moved, is_joint = above[:, clade] | above[:, mirror], (node == joint) | (node == twin[joint])

    pruned = _prune(history, clade)
    pruned = select(both, _prune(pruned, mirror), pruned)
    ceiling = jnp.where(pruned.parent == node, jnp.inf, history.height[pruned.parent])
    low = jnp.where(is_leg(history) & ~both, history.hybrid_height, history.height)
    high = jnp.where(both, jnp.minimum(ceiling, history.hybrid_height), ceiling)
    eligible = ~moved & ~is_joint & jnp.where(both, tied, ~tied | is_leg(history))

    def weights(origin: Array, height: Array) -> Array:
        between = ((above != above[origin][None, :]) & ~is_joint[None, :]).sum(1)
        weight = jnp.where(node == origin, reach.stay, reach.decay**between)
        return jnp.where(eligible & (low < height) & (height < high), weight, 0.0)

    log_change = reach.height_step * 30 ** -uniform[1] * logistic(uniform[2])
    height = history.height[joint] * jnp.exp(log_change)
    forward = weights(sibling, height)
    target = choose(uniform[3], forward)
    reverse = weights(target, history.height[joint])
    possible = (forward.sum() > 0) & (height > low[clade])

    grafted = _graft(pruned, joint, target, height)
    grafted = select(both, _graft(grafted, twin[joint], twin[target], height), grafted)
    log_hastings = jnp.where(possible, log_change + jnp.log(forward.sum() / reverse.sum()), -jnp.inf)
    return select(possible, grafted, history), moved, log_hastings


def _edit(turn: Turn, reach: Reach, uniform: Array, state: State, history: History) -> tuple[History, Array, Array]:
    return regraft(uniform[:4], state.topology, history, reach)


HOP = Part(_edit, Reach(0.0, 0.35, 0.0))  # to a branch nearby, at the same height
SLIDE = Part(_edit, Reach(0.7, 0.1, 1.0))  # up or down, and past a node if need be
LEAP = Part(_edit, Reach(1.5, 0.6, 0.0))  # almost anywhere
MOVES = [
    rearrangement("hop", HOP, STILL),
    rearrangement("hop, reattach", HOP, REATTACH),
    rearrangement("slide", SLIDE, STILL),
    rearrangement("slide, carry", SLIDE, CARRY),
    rearrangement("leap, redraw", LEAP, REDRAW),
]
