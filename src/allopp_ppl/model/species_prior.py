"""Priors on the topology and heights of the species history."""

from math import lgamma, log

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from allopp_ppl.model.network_counts import log_number_weights
from allopp_ppl.model.priors import Priors
from allopp_ppl.spec import ModelSpec
from allopp_ppl.trees.species_tree import History, Topology, is_valid
from allopp_ppl.trees.taxa import Taxa

EXTINCTION = 0.8  # relative to speciation, as in the paper
EVENTS_SCENARIOS = np.array([0.4, 0.4, 0.2])


def scenario(taxa: Taxa, topology: Topology) -> Int[Array, ""]:
    """0, 1 or 2 for A, B or C, given two diploids and one hybridization."""
    leg = taxa.nodes
    other = taxa.nodes + 1
    together = (topology.above[leg] & topology.above[other]).sum()
    return jnp.where(topology.up[leg] == topology.up[other], 2, jnp.where(together == 1, 0, 1))


def log_yule(taxa: Taxa, history: History, rate: Array) -> Float[Array, ""]:
    return (taxa.tips - 1) * jnp.log(rate) - rate * (history.height[history.up] - history.height).sum()


def log_events(topology: Topology, history: History, rate: Array) -> Float[Array, ""]:
    heights = jnp.concatenate([history.height[topology.heights.owner], history.height[topology.hybrids.owner]])
    active = jnp.concatenate([topology.heights.active, topology.hybrids.active])
    return jnp.where(active, jnp.log(rate) - rate * heights, 0.0).sum()


def log_birth_death(taxa: Taxa, topology: Topology, history: History, rate: Array, chances: np.ndarray) -> Array:
    def log_rest(height: Array) -> Array:
        return jnp.log1p(-EXTINCTION * jnp.exp(-rate * height))

    root = history.height[taxa.nodes - 1]
    hybrid = history.height[taxa.nodes]
    log_net = log(1 - EXTINCTION)
    speciations = taxa.polyploids - 1
    log_root = jnp.log(2 * rate) + 2 * log_net - 2 * rate * root - 3 * log_rest(root)
    height = history.height[taxa.tips : taxa.nodes]
    log_p = 2 * log_net - rate * height - 2 * log_rest(height)
    log_q = log_net + jnp.log(-jnp.expm1(-rate * hybrid)) - jnp.log(rate) - log_rest(hybrid)
    subtree = jnp.where(topology.strands[taxa.tips : taxa.nodes] > 1, log_p, 0.0).sum() / 2 - speciations * log_q
    labelled = speciations * log(2) - lgamma(taxa.polyploids + 1)
    legs = jnp.log(jnp.asarray(chances * [0.5, 0.5, 1.0]))[scenario(taxa, topology)] - 2 * jnp.log(root - hybrid)
    return log_root - jnp.log(root) + subtree + labelled + legs


def log_species_prior(spec: ModelSpec, priors: Priors, topology: Topology, history: History, rate: Array) -> Array:
    taxa = spec.taxa
    stated = priors.scenario_chances
    if spec.species_prior == "yule":
        value = log_yule(taxa, history, rate)
    elif spec.species_prior == "birth-death":
        value = log_birth_death(taxa, topology, history, rate, np.full(3, 1 / 3) if stated is None else stated)
    else:
        number = priors.number_of_hybridizations
        if not spec.infer_hybridizations and (number != "beast" or max(taxa.subgenomes) > 2):
            number = [0.0] * (taxa.max_hybridizations - 1) + [1.0]
        weight = jnp.asarray(log_number_weights(taxa, number))[topology.hybridizations - 1]
        value = log_events(topology, history, rate) + weight
        if stated is not None:
            value += jnp.log(jnp.asarray(stated / EVENTS_SCENARIOS))[scenario(taxa, topology)]
    return jnp.where(is_valid(taxa, topology, history), value, -jnp.inf)
