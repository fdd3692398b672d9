"""The state that moves pass along, and the Metropolis-Hastings decision that they share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from allopp_ppl.data.packing import Loci
from allopp_ppl.model.joint import Model
from allopp_ppl.model.strays import log_assignment
from allopp_ppl.trees.gene_tree import GeneTree
from allopp_ppl.trees.species_tree import Sites, Topology


class State(NamedTuple):
    topology: Topology
    sites: Sites  # the model's sites, but for those that `genes` holds
    genes: GeneTree
    log_prior: Float[Array, ""]
    log_coalescent: Float[Array, " locus"]
    log_likelihood: Float[Array, " locus"]
    log_assignment: Float[Array, " locus"]


def by_locus(change: Callable[[Any], Any], state: State) -> State:
    """Apply `change` to the parts that have a leading axis over the loci."""
    genes, *densities = change((state.genes, *state[4:]))
    return State(state.topology, state.sites, genes, state.log_prior, *densities)


class Tally(NamedTuple):
    """Counts of proposals. A move that decides locus by locus counts each locus."""

    tried: Float[Array, "*move"]
    accepted: Float[Array, "*move"]
    not_a_number: Float[Array, "*move"]


def evaluate(
    model: Model, loci: Loci, topology: Topology, sites: Sites, genes: GeneTree, assignment: Array | None = None
) -> State:
    """Give `assignment` if its log density is known."""
    return State(
        topology,
        sites,
        genes,
        model.log_prior(topology, sites),
        model.log_coalescent(model.segments(topology, sites), genes),
        model.log_likelihood(loci, model.process(sites), genes),
        log_assignment(model.spec, sites, loci, genes) if assignment is None else assignment,
    )


def decide(uniform: Array, log_density_ratio: Array, log_hastings: Array) -> tuple[Bool[Array, "..."], Tally]:
    """Accept or reject. A density that is NaN or +∞ rejects, and is counted."""
    broken = jnp.isnan(log_density_ratio) | (log_density_ratio == jnp.inf)
    accepted = (jnp.log(uniform) < log_density_ratio + log_hastings) & ~broken
    return accepted, Tally(jnp.asarray(accepted.size, float), accepted.sum(dtype=float), broken.sum(dtype=float))
