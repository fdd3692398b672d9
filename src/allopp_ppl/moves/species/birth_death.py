"""Reversible jumps in the number of hybridizations that change the MUL-tree: the birth and death of an origin.

In a birth, a lineage of two subgenomes leaves its sister and gets a hybridization of its own. Each leg joins the path that the
sister's subgenome takes to the root, however many nodes further up. A death is the reverse. A split or a merge reaches such a history
only by way of sister legs, which the data may rule out.

The gene trees stay as they are. So the first coalescence of a moved subgenome with any other caps the new heights, both ways.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from allopp_ppl.model.terms.term import Input
from allopp_ppl.moves.chance import fold, uniforms
from allopp_ppl.moves.move import Part, Turn
from allopp_ppl.moves.responses.still import STILL
from allopp_ppl.moves.species.passages import Mask, as_lineage, insert_hybridization, remove_hybridization
from allopp_ppl.moves.species.rearrange import jump
from allopp_ppl.moves.species.regraft import detach, graft
from allopp_ppl.moves.species.spare_thetas import draw_theta, log_theta_density
from allopp_ppl.moves.state import State
from allopp_ppl.trees.arrays import ancestry, choose, first, once, put, select
from allopp_ppl.trees.gene_tree import joined_tips
from allopp_ppl.trees.species_tree import History, ends_in_hybridization, ends_in_speciation, has_parent, siblings
from allopp_ppl.trees.taxa import Taxa

Pair = Int[Array, " strand"]


class Apart(NamedTuple):
    """The values that only the history with two origins has."""

    joints: Float[Array, " strand"]
    hybrid_height: Float[Array, ""]
    hybrid_theta: Float[Array, ""]
    rootward: Float[Array, "2 strand"]  # of the legs, and of the branches that they join


class Together(NamedTuple):
    """The values that only the history with one origin has."""

    joint: Float[Array, ""]
    rootward: Float[Array, " 2"]  # of the lineage and its sister


def _twins(history: History) -> tuple[Mask, Int[Array, " node"]]:
    """The strands of the lineages that have two, and for each the other."""
    fellows = (history.lineage[:, None] == history.lineage[None, :]) & ~np.eye(len(history.up), dtype=bool)
    return once((fellows.sum(1) == 1, first(fellows)))


def _deaths(
    taxa: Taxa, history: History, above: Bool[Array, "node node"], is_pair: Mask, twin: Int[Array, " node"]
) -> Bool[Array, "node sister"]:
    """The pairs of strands where both legs of the first's lineage end on the paths of the second's, which outlasts its foot."""
    up, lineage, height, *_ = history
    joint = up[up]
    on_path = above.T[joint]
    return (
        (is_pair & ends_in_hybridization(taxa, up) & (joint != joint[twin]))[:, None]
        & is_pair[None, :]
        & on_path
        & on_path[twin][:, twin]
        & (height[:, None] < height[up][None, :])
        & ~above.T
        & (lineage[:, None] != lineage[None, :])
    )


def _caps(turn: Turn, state: State, own: Pair) -> Float[Array, " strand"]:
    """The lowest coalescence between a strand's sequences and others has no mixed child, so one sequence tells each side."""
    genes = state.genes
    taxa = turn.model.spec.taxa
    tips = jax.vmap(joined_tips)(genes)
    is_below = jnp.pad(state.topology.above[: taxa.tips, own], ((0, 1), (0, 0)))[tips]
    crosses = (is_below[:, :, 0] != is_below[:, :, 1]) & genes.real[:, :, None]
    lowest, roots = turn.model.shards.whole(
        (jnp.where(crosses, genes.height[:, :, None], jnp.inf).min(1), genes.root_height)
    )
    return jnp.minimum(lowest.min(0), roots.max())


def _log_rising(value: Array, low: Array, high: Array) -> Array:
    """A triangular density, since the loci draw a height towards its cap."""
    return jnp.where((low < value) & (value < high), jnp.log(2 * (value - low) / (high - low) ** 2), -jnp.inf)


def _born(taxa: Taxa, history: History, paths: Array, own: Pair, sister: Pair, new: Apart) -> tuple[History, Array]:
    """The history after a birth, and whether it has room for one more hybridization."""
    node = jnp.arange(taxa.segments)
    up, lineage, height, theta = history[:4]
    joints = history.up[own]
    moving = lineage == lineage[own[0]]
    is_joint = lineage == lineage[joints[0]]
    up = detach(up, is_joint, moving)
    paths = paths & ~is_joint[None, :]
    theta = jnp.where(lineage == lineage[sister[0]], theta[joints[0]], theta)
    for k in range(2):
        at = new.joints[k]
        target = first(paths[k] & (height <= at) & ((at < height[up]) | ~has_parent(up)))
        up = graft(up, joints[k], target)
        height = put(height, joints[k], at)
        theta = put(put(put(theta, joints[k], theta[target]), target, new.rootward[1, k]), own[k], new.rootward[0, k])
        paths = jnp.where((node == joints[k])[None, :], paths[:, target, None], paths)
    grafted = history._replace(up=up, lineage=jnp.where(is_joint, node, lineage), height=height, theta=theta)
    born, _, fits = insert_hybridization(taxa, grafted, moving, node == own[0], new.hybrid_height, new.hybrid_theta)
    return born, fits


def _died(taxa: Taxa, history: History, own: Pair, sister: Pair, new: Together) -> tuple[History, Apart]:
    """Also gives the values that it drops."""
    node = jnp.arange(taxa.segments)
    moving = history.lineage == history.lineage[own[0]]
    bare = remove_hybridization(history, moving)
    up = bare.up
    theta = bare.theta
    joints = bare.up[own]
    joined = list[Array]()

    # Take the legs off in the reverse of the order in which a birth grafts them.
    for k in (1, 0):
        target = first((up == joints[k]) & ~moving & has_parent(up))
        joined.insert(0, theta[target])
        up = put(detach(up, node == joints[k], moving), joints[k], joints[k])
        theta = put(theta, target, theta[joints[k]])
    for k in range(2):
        up = graft(up, joints[k], sister[k])
    is_joint = (node[:, None] == joints[None, :]).any(1)
    is_sister = bare.lineage == bare.lineage[sister[0]]
    died = bare._replace(
        up=up,
        height=jnp.where(is_joint, new.joint, bare.height),
        theta=jnp.select([is_joint, moving, is_sister], [theta[sister[0]], *new.rootward], theta),
    )
    rootward = jnp.stack([bare.theta[own], jnp.stack(joined)])
    old = Apart(bare.height[joints], history.height[history.up[own[0]]], history.theta[own[0]], rootward)
    return as_lineage(died, is_joint), old


def _edit(turn: Turn, _: tuple, state: State, history: History) -> tuple[History, Array, Array]:
    taxa = turn.model.spec.taxa
    priors = turn.model.priors
    eta = state.sites["eta"]
    above = state.topology.above
    up = history.up
    height = history.height
    theta = history.theta

    # Choose the direction, the lineage, and the sister that it leaves or joins.
    uniform = uniforms(fold(turn.key, 0), 6)
    is_birth = uniform[0] < 0.5
    is_pair, twin = _twins(history)
    births = is_pair & ends_in_speciation(taxa, up)
    deaths = _deaths(taxa, history, above, is_pair, twin)
    strand = choose(uniform[1], jnp.where(is_birth, births, deaths.sum(1)))
    partner = jnp.where(is_birth, siblings(up)[strand], choose(uniform[2], deaths[strand]))
    own, sister = (jnp.stack([each, twin[each]]) for each in (strand, partner))

    # All of these bounds are the same before and after.
    foot = height[strand]
    caps = _caps(turn, state, own)
    paths = above[sister]
    floors = jnp.maximum(
        jnp.where(paths & (state.topology.strands == 1)[None, :], height[None, :], jnp.inf).min(1), foot
    )
    low = jnp.maximum(foot, height[partner])
    high = jnp.minimum(caps.min(), height[jnp.where(is_birth, up[up[partner]], up[partner])])

    # Draw the values of both histories. The present one's draws are then replaced by what it really has.
    rootward_shape = float(priors.rootward_shape)
    hybrid_shape = float(priors.hybrid_shape)
    drawn = draw_theta(uniforms(turn.key, 2, 2), eta, rootward_shape)
    joints = floors + (caps - floors) * uniform[3:5] ** 0.5
    apart = Apart(joints, foot + uniform[2] * (joints.min() - foot), draw_theta(uniform[5], eta, hybrid_shape), drawn)
    together = Together(low + (high - low) * uniform[3] ** 0.5, drawn[0])

    def birth() -> tuple[History, Apart, Together, Array]:
        """The new history, the values of both, and the log ratio of the choices."""
        born, fits = _born(taxa, history, paths, own, sister, apart)
        born = select(births.any() & fits, born, history)
        back = _deaths(taxa, born, ancestry(born.up), *_twins(born)).sum()
        old = Together(height[up[strand]], theta[jnp.stack([strand, partner])])
        return born, apart, old, jnp.where(births.any() & fits, jnp.log(births.sum() / back), -jnp.inf)

    def death() -> tuple[History, Apart, Together, Array]:
        died, old = _died(taxa, history, own, sister, together)
        back = (_twins(died)[0] & ends_in_speciation(taxa, died.up)).sum()
        return died, old, together, jnp.where(deaths.any(), jnp.log(deaths.sum() / back), -jnp.inf)

    edited, apart, together, log_choice = jax.lax.cond(is_birth, birth, death)

    # New values are drawn and old ones dropped, so the Jacobian is 1 and the ratio is that of their densities.
    log_apart = (
        _log_rising(apart.joints, floors, caps).sum()
        - jnp.log(apart.joints.min() - foot)
        + log_theta_density(apart.hybrid_theta, eta, hybrid_shape)
        + log_theta_density(apart.rootward, eta, rootward_shape).sum()
    )
    log_together = (
        _log_rising(together.joint, low, high) + log_theta_density(together.rootward, eta, rootward_shape).sum()
    )
    possible = (log_choice > -jnp.inf) & jnp.isfinite(log_apart + log_together)
    log_hastings = log_choice + jnp.where(is_birth, 1.0, -1.0) * (log_together - log_apart)
    return (
        select(possible, edited, history),
        jnp.zeros(taxa.segments, bool),
        jnp.where(possible, log_hastings, -jnp.inf),
    )


MOVES = [jump("birth or death", Part(_edit, Input.HISTORY), STILL, spares=True)]
