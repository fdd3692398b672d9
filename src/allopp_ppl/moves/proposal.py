"""A change to the species history or to the assignment, before the gene trees have responded to it."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from allopp_ppl.moves.state import State
from allopp_ppl.trees.species_tree import Sites, Topology


class Proposal(NamedTuple):
    topology: Topology
    sites: Sites
    tip_of: Int[Array, "locus sequence"]
    moved: Bool[Array, "locus sequence"]  # the sequences whose path up the species history has changed
    log_hastings: Float[Array, ""]
    locus_hastings: Float[Array, " locus"]  # of a proposal that is decided locus by locus
    entry: Int[Array, ""]  # whose step size warm-up tunes by the outcome, or -1
    route: Int[Array, "locus sequence"] | None


def unchanged(state: State) -> Proposal:
    tip_of = state.genes.tip_of
    return Proposal(
        state.topology,
        state.sites,
        tip_of,
        jnp.zeros(tip_of.shape, bool),
        jnp.zeros(()),
        jnp.zeros(len(tip_of)),
        jnp.full((), -1, int),
        state.genes.route,
    )
