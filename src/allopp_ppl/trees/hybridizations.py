"""Where hybridizations lie between their bounds, and which of them each species descends from."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from allopp_ppl.trees.arrays import ranks
from allopp_ppl.trees.species_tree import Sites, Topology, has_parent, is_passage, node_heights
from allopp_ppl.trees.taxa import Taxa

ByHybridization = Float[Array, " hybridization"]


def _passages(taxa: Taxa, topology: Topology) -> Bool[Array, "hybridization node"]:
    own = topology.hybrids.of_node[None, :] == jnp.arange(taxa.max_hybridizations)[:, None]
    return own & (is_passage(taxa) & has_parent(topology.up))[None, :]


def hybrid_bounds(taxa: Taxa, topology: Topology, sites: Sites) -> tuple[ByHybridization, ByHybridization]:
    """The foot of the lineage that parts, and the first speciation on any of its strands. Slots not in use get 0 and 2."""
    height = node_heights(taxa, topology, sites)
    slots = topology.hybrids
    high = jnp.where(_passages(taxa, topology), height[topology.parent][None, :], jnp.inf).min(1)
    return jnp.where(slots.active, height[topology.under[slots.owner]], 0.0), jnp.where(slots.active, high, 2.0)


def place_hybridizations(
    taxa: Taxa, topology: Topology, node_height: Array, share: ByHybridization
) -> tuple[ByHybridization, ByHybridization]:
    """The heights that lie a `share` of the way between their bounds, and the room between those. One hybridization can be
    the floor of the next, so each round settles one more level of nesting."""
    height = room = jnp.ones(taxa.max_hybridizations)
    for _ in range(max(taxa.subgenomes) - 1):
        low, high = hybrid_bounds(taxa, topology, {"node_height": node_height, "hybrid_height": height})
        height = jnp.where(topology.hybrids.active, low + share * (high - low), 1.0)
        room = high - low
    return height, room


def origin_heights(taxa: Taxa, topology: Topology, sites: Sites) -> Float[Array, " origin"]:
    """In the order of `Taxa.origins`. A hybridization that a species reaches by two ways is two of its steps."""
    species, step = np.array(taxa.origins).T
    own_tips = species[:, None] == taxa.species_of_tip[None, :]
    passages = _passages(taxa, topology)
    crosses = (topology.above[: taxa.tips, None, :] & passages[None]).any(2)
    ways = (own_tips[:, :, None] & crosses[None]).sum(1) // jnp.maximum(passages.sum(1), 1)[None, :]
    rank = ranks(sites["hybrid_height"])
    later = (ways[:, None, :] * (rank[None, None, :] < rank[None, :, None])).sum(2)
    is_step = (later <= step[:, None]) & (step[:, None] < later + ways)
    return jnp.where(is_step, sites["hybrid_height"][None, :], 0.0).sum(1)
