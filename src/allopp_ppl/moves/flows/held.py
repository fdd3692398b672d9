"""How a trajectory takes the flows along: each keeps its place between its bounds, so that it never meets them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from allopp_ppl.model.joint import Model
from allopp_ppl.moves.state import State
from allopp_ppl.trees.flows import flows_taken
from allopp_ppl.trees.gene_tree import GeneTree, representatives
from allopp_ppl.trees.segments import Segments, locate
from allopp_ppl.trees.species_tree import Sites, Topology, node_heights


class Held(NamedTuple):
    ends: Int[Array, "2 flow"]  # the segments of the donor and the receiver
    caps: Bool[Array, "flow locus coalescence"] | None  # where a lineage that took it joins one that did not
    place: Float[Array, " flow"]  # from 0 at the lower bound to 1 at the upper


def _bounds(model: Model, held: Held, topology: Topology, sites: Sites, genes: GeneTree) -> tuple[Array, Array]:
    """As shares of the root's height."""
    height = node_heights(model.spec.taxa, topology, sites)
    high = height[topology.up[held.ends]].min(0)
    if held.caps is not None:
        high = jnp.minimum(high, model.shards.whole(jnp.where(held.caps, genes.height[None], jnp.inf).min(2).T).min(0))
    return height[held.ends].max(0) / sites["node_height"][0], high / sites["node_height"][0]


def hold_flows(model: Model, state: State, segments: Segments, capped: bool) -> Held | None:
    """They must be `capped` by the gene trees, unless the trajectory keeps each coalescence on its side of them."""
    if segments.flows is None:
        return None
    genes = state.genes
    ends = jnp.stack([locate(segments, jnp.maximum(tips, 0), segments.flows.height) for tips in segments.flows.ends.T])
    taken = jax.vmap(lambda tree: flows_taken(tree)[representatives(tree)[tree.children]])(genes)
    differing = jnp.where(genes.real, taken[..., 0] ^ taken[..., 1], 0)
    caps = (differing[None] >> jnp.arange(model.spec.flows)[:, None, None]) & 1 > 0
    held = Held(ends, caps if capped else None, jnp.zeros(()))
    low, high = _bounds(model, held, state.topology, state.sites, genes)
    return held._replace(place=(state.sites["flow_height"] - low) / jnp.where(high > low, high - low, 1.0))


def with_flows_held(
    model: Model, held: Held | None, topology: Topology, sites: Sites, genes: GeneTree
) -> tuple[Sites, Array | float]:
    """The sites with the flows in their places among these heights, and the log Jacobian."""
    if held is None:
        return sites, 0.0
    is_present = sites["flow_ends"][:, 0] >= 0
    low, high = _bounds(model, held, topology, sites, genes)
    room = jnp.where(is_present, high - low, 1.0)
    height = jnp.where(is_present, low + held.place * room, sites["flow_height"])
    return sites | {"flow_height": height}, jnp.where(room > 0, jnp.log(jnp.abs(room)), -jnp.inf).sum()
