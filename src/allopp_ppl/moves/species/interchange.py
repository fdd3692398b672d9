"""Nearest-neighbour interchange (NNI) across a short branch, with every population kept as it is.

((A,B):u, C):v becomes ((B,C):u, A):v at the same heights, on all strands at once. Many loci pin each θ, so A, B and C keep
theirs, and the short branch takes up the difference so that the population above v stays too.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from allopp_ppl.model.terms.term import Input
from allopp_ppl.moves.chance import uniforms
from allopp_ppl.moves.move import Part, Turn
from allopp_ppl.moves.responses.carry import CARRY
from allopp_ppl.moves.species.rearrange import rearrangement
from allopp_ppl.moves.state import State
from allopp_ppl.trees.arrays import choose
from allopp_ppl.trees.species_tree import History, ends_in_speciation, siblings
from allopp_ppl.trees.taxa import Taxa

SHORT = 0.1  # in coalescent units: branches below this are tried about equally often, and longer ones ever less


def _weights(taxa: Taxa, history: History) -> Float[Array, " node"]:
    """Of each node as A."""
    up = history.up
    height = history.height
    theta = history.theta
    sibling = siblings(history.up)
    joins = ends_in_speciation(taxa, up)
    units = (height[up] - height) / (theta + theta[sibling])
    weight = jnp.where(joins & (height[sibling] < height), (1 + (units / SHORT) ** 2) ** -1.5, 0.0)
    return jnp.where(joins, weight[up], 0.0)


def interchange(turn: Turn, _: tuple, state: State, history: History) -> tuple[History, Array, Array]:
    taxa = turn.model.spec.taxa
    up = history.up
    lineage = history.lineage
    theta = history.theta
    forward = _weights(taxa, history)
    sibling = siblings(up)
    sampled = state.topology.sampled
    a = choose(uniforms(turn.key), forward)
    b = sibling[a]
    u = up[a]
    c = sibling[up[a]]
    is_a, is_b, is_c, is_u = (lineage == lineage[each] for each in (a, b, c, u))

    # Two children share their θ unless both are sampled. With fewer than two sampled of the three, both nodes keep theirs.
    total = theta[u] + theta[c]
    several = sampled[jnp.stack([a, b, c])].sum() >= 2
    low_b = jnp.where(several & ~sampled[b], theta[c], theta[b])
    low_c = jnp.where(several & sampled[c], theta[c], low_b)
    high_a = jnp.where(several & sampled[a], theta[a], total / 2)

    # Swap A and C. A θ that passes between one sampled child and two is halved or doubled, which is the Jacobian.
    swapped = history._replace(
        up=jnp.where(is_a, up[up], jnp.where(is_c, sibling, up)),
        theta=jnp.select([is_a, is_b, is_c, is_u], [high_a, low_b, low_c, total - high_a], theta),
    )
    log_jacobian = several * (sampled[a].astype(float) - sampled[c]) * jnp.log(2.0)
    back = _weights(taxa, swapped)
    log_hastings = log_jacobian + jnp.log(back[c] / back.sum() * forward.sum() / forward[a])
    return (
        swapped,
        jnp.zeros(taxa.segments, bool),
        jnp.where((forward.sum() > 0) & (high_a < total), log_hastings, -jnp.inf),
    )


MOVES = [rearrangement("interchange, carry", Part(interchange, Input.HISTORY), CARRY, spares=False)]
