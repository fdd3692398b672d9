"""θ values that a change of topology may bring into use.

Which branches share a θ depends on the topology. Before a change, every branch that borrows its θ is given one of its
own, drawn from near the prior; afterwards, the values that go unused are forgotten. Both enter the Hastings ratio.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool
from scipy.special import digamma, polygamma

from allopp_ppl.moves.chance import log_logistic_density, logistic
from allopp_ppl.trees.species_tree import Topology, ends_in_speciation
from allopp_ppl.trees.taxa import Taxa


def _moments(eta: Array, shape: float) -> tuple[Array, float]:
    """The mean and standard deviation of the log of a gamma variate."""
    return jnp.log(eta) + float(digamma(shape)), float(polygamma(1, shape)) ** 0.5


def draw_theta(uniform: Array, eta: Array, shape: float) -> Array:
    mean, sd = _moments(eta, shape)
    return jnp.exp(mean + sd * logistic(uniform))


def log_theta_density(theta: Array, eta: Array, shape: float) -> Array:
    mean, sd = _moments(eta, shape)
    return log_logistic_density((jnp.log(theta) - mean) / sd) - jnp.log(sd * theta)


def borrows(taxa: Taxa, topology: Topology) -> Bool[Array, " node"]:
    """The first strand of each lineage that has no θ of its own at its top: the root's, and those that share a sibling's."""
    node = jnp.arange(taxa.segments)
    slots = topology.rootward
    shares = ends_in_speciation(taxa, topology.up) & (slots.owner[slots.of_node] != node)
    return (topology.lineage == node) & (shares | (node == taxa.nodes - 1))
