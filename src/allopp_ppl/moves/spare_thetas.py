"""θ values that a change of topology may bring into use.

Which branches share a θ depends on the topology. Before a change, every branch that borrows its θ is given one of its
own, drawn from near the prior; afterwards, the values that go unused are forgotten. Both enter the Hastings ratio.
"""

from math import pi, sqrt

import jax.numpy as jnp
from jaxtyping import Array, Bool
from scipy.special import digamma, polygamma

from allopp_ppl.trees.species_tree import Topology


def _log_logistic(eta: Array, shape: float) -> tuple[Array, float]:
    """The centre and scale that match the mean and variance of the log of a gamma variate."""
    return jnp.log(eta) + float(digamma(shape)), sqrt(3 * polygamma(1, shape)) / pi


def draw_theta(uniform: Array, eta: Array, shape: float) -> Array:
    centre, scale = _log_logistic(eta, shape)
    return jnp.exp(centre + scale * jnp.log(uniform / (1 - uniform)))


def log_theta_density(theta: Array, eta: Array, shape: float) -> Array:
    centre, scale = _log_logistic(eta, shape)
    distance = jnp.abs(jnp.log(theta) - centre) / scale
    return -distance - 2 * jnp.log1p(jnp.exp(-distance)) - jnp.log(scale * theta)


def borrows(topology: Topology) -> Bool[Array, " node"]:
    return topology.rootward.owner[topology.rootward.of_node] != jnp.arange(len(topology.parent))
