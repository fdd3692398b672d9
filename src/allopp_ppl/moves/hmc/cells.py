"""The stretches in which a trajectory holds the gene nodes: the segments, cut where a flow leaves or enters one.

The density jumps when a coalescence passes a flow, and a few such jumps would spoil a trajectory. Cell s is the lowest part of
segment s. After those come the parts that begin at a flow's donor, and those that begin at its receiver."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from allopp_ppl.model.joint import Model
from allopp_ppl.moves.flows.held import Held
from allopp_ppl.trees.flows import passes_of, segments_through
from allopp_ppl.trees.gene_tree import GeneTree
from allopp_ppl.trees.segments import Segments
from allopp_ppl.trees.species_tree import Sites, Topology, has_parent, node_heights


class Cells(NamedTuple):
    ceiling: Int[Array, " cell"]  # the cell at whose floor it ends
    is_closed: Bool[Array, " cell"]  # false above the root, and for what is not in use
    segment: Int[Array, "locus coalescence"]  # on the way that the node's lineage takes
    cell: Int[Array, "locus coalescence"]


def cells_of(
    topology: Topology,
    segments: Segments,
    flows: Held | None,
    genes: GeneTree,
    segment: Int[Array, "locus coalescence"],
) -> Cells:
    """`segment` is where the nodes would lie without flows."""
    if segments.flows is None or flows is None:
        return Cells(topology.up, has_parent(topology.up), segment, segment)
    through = jax.vmap(segments_through, (None, None, 0))(segments, passes_of(segments), genes)
    segment = jnp.where(genes.real, through, segment)

    owner = jnp.concatenate([jnp.arange(len(topology.up)), flows.ends.reshape(-1)])
    floor = jnp.concatenate([segments.bottom, jnp.tile(segments.flows.height, 2)])
    in_use = jnp.concatenate([has_parent(topology.up), jnp.tile(segments.flows.ends[:, 0] >= 0, 2)])
    is_above = (owner[:, None] == owner[None, :]) & in_use[None, :] & (floor[None, :] > floor[:, None])
    ceiling = jnp.where(is_above.any(1), jnp.where(is_above, floor[None, :], jnp.inf).argmin(1), topology.up[owner])

    cuts = slice(len(topology.up), None)
    has_passed = (segment[..., None] == owner[cuts]) & in_use[cuts] & (genes.height[..., None] >= floor[cuts])
    last = len(topology.up) + jnp.where(has_passed, floor[cuts], -jnp.inf).argmax(-1)
    return Cells(ceiling, in_use, segment, jnp.where(has_passed.any(-1), last, segment))


def extents(
    model: Model, topology: Topology, cells: Cells, sites: Sites
) -> tuple[Float[Array, " cell"], Float[Array, " cell"]]:
    """Their floors and lengths. The root's height stands in for the length of one that is not closed."""
    floor = node_heights(model.spec.taxa, topology, sites)
    root = floor[model.spec.taxa.nodes - 1]
    if model.spec.flows:
        floor = jnp.concatenate([floor, jnp.tile(sites["flow_height"] * root, 2)])
    return floor, jnp.where(cells.is_closed, floor[cells.ceiling] - floor, root)
