"""Reversible jumps in the number of hybridizations.

A split unties the two copies of a subtree's root. They become nodes of the backbone, and each of the two clades below
gets a hybridization of its own. A merge is the reverse. The MUL-tree keeps its topology.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from allopp_ppl.moves.chance import log_logistic_density, logistic
from allopp_ppl.moves.move import Part, Turn
from allopp_ppl.moves.responses.carry import CARRY
from allopp_ppl.moves.responses.still import STILL
from allopp_ppl.moves.species.rearrange import rearrangement
from allopp_ppl.moves.species.spare_thetas import draw_theta, log_theta_density
from allopp_ppl.moves.state import State
from allopp_ppl.trees.arrays import choose, select
from allopp_ppl.trees.species_tree import History, Topology, is_leg

HEIGHT_STEP = 0.4  # the standard deviation of the log ratio of the two untied heights


def _candidates(children: Array, history: History) -> Bool[Array, " inner"]:
    """The subtree roots that can split, and the nodes that join two legs whose other legs are joined too."""
    leg, partner = is_leg(history), history.parent[history.twin[children]]
    inner = jnp.arange(len(children) + 1, len(leg))
    return leg[inner] | (leg[children].all(1) & (partner[:, 0] == partner[:, 1]) & (partner[:, 0] != inner))


def split_or_merge(
    uniform: Float[Array, " 6"], topology: Topology, history: History, eta: Array, shape: float
) -> tuple[History, Array]:
    tips, node = len(history.theta_tip), jnp.arange(len(history.parent))
    candidates = _candidates(topology.children, history)
    joint = tips + choose(uniform[0], candidates)
    clades = topology.children[joint - tips]
    other = history.parent[history.twin[clades[0]]]
    height, floors = history.height[joint], history.height[clades]
    is_joint, splitting = (node == joint) | (node == other), history.twin[joint] != joint
    side = topology.above[:, clades] | topology.above[:, history.twin[clades]]
    room = jnp.minimum(history.height[history.parent[joint]], history.height[history.parent[other]]) - height
    thetas = draw_theta(uniform[1:3], eta, shape)

    def by_side(values: Array, otherwise: Array) -> Array:
        return jnp.where(side[:, 0], values[0], jnp.where(side[:, 1], values[1], otherwise))

    other_height = height * jnp.exp(HEIGHT_STEP * logistic(uniform[3]))
    split = history._replace(
        twin=jnp.where(is_joint, node, history.twin),
        height=jnp.where(node == other, other_height, history.height),
        hybrid_height=by_side(
            floors + uniform[4:] * (jnp.minimum(height, other_height) - floors), history.hybrid_height
        ),
        theta_hybrid=by_side(thetas, history.theta_hybrid),
    )
    group = side.any(1) | is_joint
    merged = history._replace(
        twin=jnp.where(is_joint, joint + other - node, history.twin),
        height=jnp.where(is_joint, height, history.height),
        hybrid_height=jnp.where(group, height + uniform[4] * room, history.hybrid_height),
        theta_hybrid=jnp.where(group, thetas[0], history.theta_hybrid),
    )
    split, merged = select(splitting, (split, history), (history, merged))

    gaps = jnp.minimum(height, split.height[other]) - floors
    log_split = (
        log_logistic_density(jnp.log(split.height[other] / height) / HEIGHT_STEP)
        - jnp.log(HEIGHT_STEP * split.height[other])
        - jnp.log(gaps).sum()
        + log_theta_density(split.theta_hybrid[clades], eta, shape).sum()
        - jnp.log(_candidates(topology.children, merged).sum(dtype=float))
    )
    log_merge = (
        -jnp.log(room)
        + log_theta_density(merged.theta_hybrid[joint], eta, shape)
        - jnp.log(_candidates(topology.children, split).sum(dtype=float))
    )
    possible = candidates.any() & (room > 0) & (gaps > 0).all()
    log_hastings = jnp.where(splitting, log_merge - log_split, log_split - log_merge)
    return select(possible, select(splitting, split, merged), history), jnp.where(possible, log_hastings, -jnp.inf)


def _edit(turn: Turn, _: tuple, uniform: Array, state: State, history: History) -> tuple[History, Array, Array]:
    model = turn.model
    edited, log_hastings = split_or_merge(
        uniform, state.topology, history, state.sites["eta"], float(model.priors.hybrid_shape)
    )
    has_room = is_leg(edited).sum() <= 2 * model.spec.taxa.max_hybridizations
    return edited, jnp.zeros(len(history.parent), bool), jnp.where(has_room, log_hastings, -jnp.inf)


MOVES = [
    rearrangement(name, Part(_edit), response, lambda model: model.spec.infer_hybridizations)
    for name, response in (("split or merge", STILL), ("split or merge, carry", CARRY))
]
