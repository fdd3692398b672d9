"""Reversible jumps in the number of hybridizations: split and merge.

A split takes a speciation that lies directly below a hybridization. Each of its two children gets a hybridization of its own,
and their legs join pair by pair above. A merge is the reverse. The MUL-tree keeps its topology. Where the number is fixed, a
split and then a merge elsewhere move one hybridization to another part of the network.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from allopp_ppl.model.joint import Model
from allopp_ppl.moves.chance import fold, log_logistic_density, logistic, uniforms
from allopp_ppl.moves.move import Move, Part, Turn
from allopp_ppl.moves.responses.carry import CARRY
from allopp_ppl.moves.responses.still import STILL
from allopp_ppl.moves.species.passages import Mask, as_lineage, insert_hybridization, remove_hybridization
from allopp_ppl.moves.species.rearrange import rearrangement
from allopp_ppl.moves.species.spare_thetas import draw_theta, log_theta_density
from allopp_ppl.moves.state import State
from allopp_ppl.trees.arrays import choose, first, select
from allopp_ppl.trees.species_tree import History, first_children, has_parent, is_passage, siblings
from allopp_ppl.trees.taxa import Taxa

HEIGHT_STEP = 0.4  # the standard deviation of the log ratio of the two heights that a split unties


def _candidates(taxa: Taxa, history: History) -> tuple[Mask, Mask, Array, Array]:
    """The speciations that can split, and those that join two legs whose other legs are joined too. For each node, also
    its two children, and a node where those other legs join."""
    up, lineage, node = history.up, history.lineage, jnp.arange(taxa.segments)
    leg, under, inner = is_passage(taxa) & has_parent(up), first_children(up), (node >= taxa.tips) & (node < taxa.nodes)
    event, children = lineage[under], jnp.stack([under, siblings(up)[under]], 1)
    other_end = up[first((event[:, None] == event[None, :]) & (lineage[:, None] != lineage[None, :]) & leg[None, :])]
    ends = other_end[children]
    merges = (
        leg[children].all(1)
        & (event[children[:, 0]] != event[children[:, 1]])
        & (lineage[ends[:, 0]] == lineage[ends[:, 1]])
    )
    return inner & leg[up], inner & merges, children, ends[:, 0]


def _jump(
    turn: Turn, uniform: Array, history: History, eta: Array, may_split: Array, may_merge: Array
) -> tuple[History, Array]:
    taxa, priors, (up, lineage, heights, theta, _) = turn.model.spec.taxa, turn.model.priors, history
    splits, merges, children, other = _candidates(taxa, history)
    candidates = jnp.concatenate([splits & may_split, merges & may_merge])  # one node can be both
    chosen = choose(uniform[0], candidates)
    joint, splitting = chosen % taxa.segments, chosen < taxa.segments
    height, other = heights[joint], other[joint]
    clades = jnp.where(splitting, children[joint], first_children(up)[children[joint]])
    sides, floors = lineage[None, :] == lineage[clades][:, None], heights[clades]
    # The nodes of the joint's own leg keep their height, and the others follow or leave them.
    tied = lineage == lineage[joint]
    own = tied & (~splitting | (lineage[up] == lineage[up[joint]]))
    others = jnp.where(splitting, tied & ~own, lineage == lineage[other])
    hybrid_shape, rootward_shape = float(priors.hybrid_shape), float(priors.rootward_shape)
    hybrid_thetas, leg_thetas = (
        draw_theta(uniform[1:3], eta, hybrid_shape),
        draw_theta(uniform[3:5], eta, rootward_shape),
    )

    bare = remove_hybridization(history, jnp.where(splitting, tied, sides.any(0)))
    ceilings = bare.height[bare.up[jnp.stack([joint, first(others)])]]
    in_own = own[bare.up]
    other_height = jnp.where(splitting, height * jnp.exp(HEIGHT_STEP * logistic(uniform[5])), heights[other])
    gaps, room = jnp.minimum(height, other_height) - floors, ceilings.min() - height

    def split() -> tuple[History, Array]:
        parted = as_lineage(as_lineage(bare._replace(height=jnp.where(others, other_height, heights)), own), others)
        for k in range(2):
            parted = parted._replace(theta=jnp.where(sides[k] & ~in_own, leg_thetas[k], parted.theta))
            parted, _, fits = insert_hybridization(
                taxa, parted, sides[k], in_own, floors[k] + uniform[6 + k] * gaps[k], hybrid_thetas[k]
            )
        return parted, fits & (other_height < ceilings[1])

    def merge() -> tuple[History, Array]:
        kept = bare.theta[first(sides & in_own[None, :])]
        joined = as_lineage(bare, own | others)._replace(
            height=jnp.where(others, height, heights),
            theta=jnp.where(sides[0], kept[0], jnp.where(sides[1], kept[1], bare.theta)),
        )
        joined, _, fits = insert_hybridization(
            taxa, joined, own | others, own, height + uniform[6] * room, hybrid_thetas[0]
        )
        return joined, fits

    jumped, fits = jax.lax.cond(splitting, split, merge)
    leg_thetas = jnp.where(splitting, leg_thetas, bare.theta[first(sides & ~in_own[None, :])])
    log_split = (
        log_logistic_density(jnp.log(other_height / height) / HEIGHT_STEP)
        - jnp.log(HEIGHT_STEP * other_height)
        - jnp.log(gaps).sum()
        + log_theta_density(jnp.where(splitting, hybrid_thetas, theta[clades]), eta, hybrid_shape).sum()
        + log_theta_density(leg_thetas, eta, rootward_shape).sum()
    )
    log_merge = log_theta_density(jnp.where(splitting, theta[joint], hybrid_thetas[0]), eta, hybrid_shape) - jnp.log(
        room
    )
    splits, merges, _, _ = _candidates(taxa, jumped)
    log_choice = jnp.log(candidates.sum(dtype=float) / ((splits & may_merge).sum() + (merges & may_split).sum()))
    possible = candidates.any() & fits & (room > 0) & (gaps > 0).all()
    log_hastings = log_choice + jnp.where(splitting, log_merge - log_split, log_split - log_merge)
    return select(possible, jumped, history), jnp.where(possible, log_hastings, -jnp.inf)


def _edit(turn: Turn, keeps_number: Bool[Array, ""], state: State, history: History) -> tuple[History, Array, Array]:
    taxa = turn.model.spec.taxa

    def step(index: Array, carry: tuple[History, Array]) -> tuple[History, Array]:
        allowed = ~keeps_number | (index == 0), ~keeps_number | (index == 1)
        jumped, log_hastings = _jump(turn, uniforms(fold(turn.key, index), 8), carry[0], state.sites["eta"], *allowed)
        return jumped, carry[1] + log_hastings

    edited, log_hastings = jax.lax.fori_loop(0, 1 + keeps_number, step, (history, jnp.zeros(())))
    legs = is_passage(taxa) & has_parent(edited.up) & (edited.lineage == jnp.arange(taxa.segments))
    has_room = legs.sum() <= 2 * taxa.max_hybridizations
    return edited, jnp.zeros(taxa.segments, bool), jnp.where(has_room, log_hastings, -jnp.inf)


def _infers(model: Model) -> bool:
    return model.spec.infer_hybridizations and model.spec.taxa.max_hybridizations > 1


# With many loci a jump is seldom accepted, yet nothing else changes the number. So it never gives up its turns.
JUMP = rearrangement("split or merge, carry", Part(_edit, False), CARRY, _infers, lambda work: work.jumps)
MOVES = [
    rearrangement("split or merge", Part(_edit, False), STILL, _infers),
    replace(JUMP, useful_acceptance=Move.useful_acceptance),
    rearrangement("split and merge, carry", Part(_edit, True), CARRY, lambda model: model.spec.taxa.is_nested),
]
