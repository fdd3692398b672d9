"""Take a hybridization out of a history, or put one in."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from allopp_ppl.trees.arrays import first, running_total
from allopp_ppl.trees.species_tree import History, has_parent, is_passage
from allopp_ppl.trees.taxa import Taxa

Mask = Bool[Array, " node"]


def as_lineage(history: History, members: Mask) -> History:
    return history._replace(lineage=jnp.where(members, first(members), history.lineage))


def remove_hybridization(history: History, strands: Mask) -> History:
    """The one in which these strands end. They run on to where its legs ended, and take those θ."""
    node = jnp.arange(len(strands))
    up = history.up
    gone = ((up[None, :] == node[:, None]) & strands[None, :]).any(1)
    return history._replace(
        up=jnp.where(gone, node, jnp.where(strands, up[up], up)),
        lineage=jnp.where(gone, node, history.lineage),
        theta=jnp.where(strands, history.theta[up], history.theta),
    )


def insert_hybridization(
    taxa: Taxa, history: History, strands: Mask, in_first_leg: Mask, height: Float[Array, ""], theta: Float[Array, ""]
) -> tuple[History, Int[Array, " node"], Bool[Array, ""]]:
    """Part a lineage at `height`, where it has `theta`. The legs take the θ that the strands had. Also gives each strand's
    passage, and whether there was room."""
    free = is_passage(taxa) & ~has_parent(history.up)
    match = strands[:, None] & free[None, :] & (running_total(strands)[:, None] == running_total(free)[None, :])
    passage = first(match)
    is_new = match.any(0)
    under = first(match.T)
    history = history._replace(
        up=jnp.where(is_new, history.up[under], jnp.where(strands, passage, history.up)),
        height=jnp.where(is_new, height, history.height),
        theta=jnp.where(is_new, history.theta[under], jnp.where(strands, theta, history.theta)),
    )
    history = as_lineage(as_lineage(history, is_new & in_first_leg[under]), is_new & ~in_first_leg[under])
    return history, passage, strands.sum() <= free.sum()
