"""Unconstrained coordinates for every continuous site, given the discrete state.

A species height is a fraction of its parent's, and a hybridization lies a fraction of the way between its bounds. A gene
node's height is a fraction of the way from its cell's floor to the lower of its parent and the cell's ceiling, so
species heights carry gene nodes along and there are no walls.
Whatever has units is taken relative to the root's height, which leaves the overall scale a single coordinate. With many loci
a clock rate is taken times its gene tree's length, since that product is all that the sequences fix. A log lineage
rate is taken over about the smaller of the rates' spread and its own error, which leaves no funnel whichever is the smaller.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.nn import log_sigmoid, sigmoid
from jaxtyping import Array, Bool, Float, Int
from numpyro.distributions import biject_to

from allopp_ppl.data.packing import Loci
from allopp_ppl.model.joint import GENE_SITES, Model, traced
from allopp_ppl.model.placement import Placement, with_depths
from allopp_ppl.model.strays import Sources, sources_of
from allopp_ppl.model.terms.term import Input
from allopp_ppl.moves.entries import POWER_OF_HEIGHT
from allopp_ppl.moves.flows.held import Held, hold_flows, with_flows_held
from allopp_ppl.moves.hmc.cells import Cells, cells_of, extents
from allopp_ppl.moves.state import State, evaluate, log_density
from allopp_ppl.spec import FLOW_SITES, READ_SITES
from allopp_ppl.trees.arrays import ancestry, first
from allopp_ppl.trees.gene_tree import GeneTree, parents
from allopp_ppl.trees.hybridizations import hybrid_bounds, place_hybridizations
from allopp_ppl.trees.segments import Segments
from allopp_ppl.trees.species_tree import Sites, Topology, active_slots, node_heights
from allopp_ppl.trees.taxa import Taxa

CONTINUOUS = Input.PARAMETERS | Input.GENE_TREES  # all that has coordinates
RATE_ERROR = 0.5  # about that of a log lineage rate, given one locus


class Frame(NamedTuple):
    """What the coordinates hold fixed."""

    placement: Placement  # unless a flow is taken
    cells: Cells
    sources: Sources | None
    above: Bool[Array, "locus coalescence coalescence"]  # ancestors in the same cell, and the node itself
    unbounded: Bool[Array, "locus coalescence"]  # a gene root above the species root
    flows: Held | None


def _logit(part: Array, whole: Array) -> Array:
    return jnp.log(part) - jnp.log(whole - part)


def _lowest_in_lineage(taxa: Taxa, topology: Topology, values: Float[Array, " mul_node"]) -> Float[Array, " mul_node"]:
    lineage = topology.lineage[: taxa.nodes]
    return jnp.where(lineage[:, None] == lineage[None, :], values[None, :], jnp.inf).min(1)


def _species_to_coordinates(taxa: Taxa, topology: Topology, sites: Sites) -> Sites:
    ceiling = _lowest_in_lineage(taxa, topology, node_heights(taxa, topology, sites)[topology.parent[: taxa.nodes]])
    inner = jnp.where(topology.heights.active, _logit(sites["node_height"], ceiling[topology.heights.owner]), 0.0)
    coordinates = {"node_height": jnp.concatenate([jnp.log(sites["node_height"][:1]), inner[1:]])}
    if taxa.is_network:
        low, high = hybrid_bounds(taxa, topology, sites)
        coordinates["hybrid_height"] = jnp.where(
            topology.hybrids.active, _logit(sites["hybrid_height"] - low, high - low), 0.0
        )
    return coordinates


def _species_heights(taxa: Taxa, topology: Topology, coordinates: Sites) -> tuple[Sites, Float[Array, ""]]:
    inner = coordinates["node_height"]
    slots = topology.heights
    n = taxa.nodes
    strands = topology.strands[:n]
    above = topology.above[:n, :n] & (jnp.arange(n) >= taxa.tips)[None, :]
    log_fraction = jnp.concatenate([inner[:1], log_sigmoid(inner[1:])])[slots.of_node[:n]]
    log_height = jnp.where(above & (strands[:, None] == strands[None, :]), log_fraction[None, :], 0.0).sum(1)
    log_jacobian = jnp.where(slots.active[1:], log_sigmoid(-inner[1:]), 0.0).sum()
    if taxa.is_network:  # a subtree of k subgenomes hangs from the lowest node of fewer that its strands reach
        reached = first(above & (strands[None, :] < strands[:, None]))
        for k in range(2, max(taxa.subgenomes) + 1):
            log_height += jnp.where(strands == k, _lowest_in_lineage(taxa, topology, log_height[reached]), 0.0)
    log_height = jnp.where(slots.active, log_height[slots.owner], 0.0)
    sites = {"node_height": jnp.exp(log_height)}
    if taxa.is_network:
        hybrid = coordinates["hybrid_height"]
        sites["hybrid_height"], room = place_hybridizations(taxa, topology, sites["node_height"], sigmoid(hybrid))
        log_stretch = jnp.log(room) + log_sigmoid(hybrid) + log_sigmoid(-hybrid)
        log_jacobian += jnp.where(topology.hybrids.active, log_stretch, 0.0).sum()
    return sites, log_jacobian + log_height.sum()


def _bijection(site: dict[str, Any]) -> Any:
    return biject_to(site["fn"].support)


def _lineage_rate_unit(model: Model, sites: Sites) -> Float[Array, ""]:
    return (sites["lineage_sd"] ** -2 + len(model.spec.loci) / RATE_ERROR**2) ** -0.5


def shared_coordinates(model: Model, state: State) -> Sites:
    """Of everything but the gene trees, the flows, and the reads' rates, which the haplotypes would hold in place."""
    taxa = model.spec.taxa
    coordinates = _species_to_coordinates(taxa, state.topology, state.sites)
    log_root = coordinates["node_height"][0]
    active = active_slots(taxa, state.topology)
    trace = traced(model.parameters, lambda site: state.sites[site["name"]], state.topology)
    for name in sorted(state.sites.keys() - {*coordinates, *READ_SITES, *FLOW_SITES}):
        value = _bijection(trace[name]).inv(state.sites[name]) - POWER_OF_HEIGHT.get(name, 0) * log_root
        coordinates[name] = jnp.where(active[name], value, 0.0) if name in active else value
    if taxa.lineage_rates:
        coordinates["lineage_rate"] /= _lineage_rate_unit(model, state.sites)
    return coordinates


def _with_other_sites(
    model: Model, state: State, coordinates: Sites, heights: Sites, rate_offset: Callable[[Sites], Array] | None = None
) -> tuple[Sites, Float[Array, ""]]:
    """A site's support may depend on the sites before it, so the model is run to find each bijection. The clock rates come after
    all sites of the species history, from which `rate_offset` gives what was added to their coordinates."""
    sites = dict(heights)
    active = active_slots(model.spec.taxa, state.topology)
    jacobians = [jnp.zeros(())]

    def value_of(site: dict[str, Any]) -> Array:
        if (name := site["name"]) in coordinates and name not in sites:
            free = coordinates[name] + POWER_OF_HEIGHT.get(name, 0) * coordinates["node_height"][0]
            if name == "rate" and rate_offset is not None:
                free -= rate_offset(sites)
            if name == "lineage_rate":
                unit = _lineage_rate_unit(model, sites)
                free *= unit
                jacobians.append(active[name].sum() * jnp.log(unit))
            free = jnp.where(active[name], free, 0.0) if name in active else free
            sites[name] = _bijection(site)(free)
            jacobians.append(_bijection(site).log_abs_det_jacobian(free, sites[name]).sum())
        return sites.setdefault(name, state.sites[name])

    traced(model.parameters, value_of, state.topology)
    return sites, jnp.stack(jacobians).sum()


def shared_sites(model: Model, state: State, coordinates: Sites) -> tuple[Sites, Float[Array, ""]]:
    """The state's sites after a move to these coordinates of some of them, the heights among them; and the log Jacobian."""
    heights, of_heights = _species_heights(model.spec.taxa, state.topology, coordinates)
    sites, of_others = _with_other_sites(model, state, coordinates, heights)
    return sites, of_heights + of_others


def rated_lengths(
    model: Model, segments: Segments, genes: GeneTree, segment: Int[Array, "locus coalescence"]
) -> Float[Array, " rate"]:
    """Of the gene trees whose clock rates are free, on all devices. They only scale a coordinate, so flows are left out."""
    return model.shards.whole(with_depths(segments._replace(flows=None), genes, segment).length)[
        model.spec.loci_with("rate")
    ]


def to_coordinates(model: Model, loci: Loci, state: State) -> tuple[Sites, Frame]:
    taxa = model.spec.taxa
    genes = state.genes
    n = state.genes.capacity
    coordinates = shared_coordinates(model, state)
    segments = model.segments(state.topology, state.sites)
    placement = model.place(segments, genes)
    flows = hold_flows(model, state, segments, capped=False)
    cells = cells_of(state.topology, segments, flows, genes, placement.segment)
    cell = cells.cell
    floor, length = extents(model, state.topology, cells, state.sites)
    parent = jax.vmap(parents)(genes)[:, n:] - n
    is_nested = (parent != jnp.arange(n - 1)[None, :]) & (jnp.take_along_axis(cell, parent, 1) == cell)
    unbounded = genes.real & ~is_nested & (cell == taxa.nodes - 1)
    rise = genes.height - floor[cell]
    room = jnp.where(is_nested, jnp.take_along_axis(rise, parent, 1), length[cell])
    coordinates["gene_height"] = model.shards.whole(
        jnp.where(genes.real, jnp.where(unbounded, jnp.log(rise / room), _logit(rise, room)), 0.0)
    )
    if model.plan.rates_by_length:
        lengths = rated_lengths(model, segments, genes, cells.segment)
        coordinates["rate"] += jnp.log(lengths) - coordinates["node_height"][0]
    if model.spec.uses("clock_sd"):
        coordinates["branch_deviate"] = model.shards.whole(genes.deviate)
    above = jax.vmap(ancestry)(jnp.where(is_nested, parent, jnp.arange(n - 1)[None, :]))
    sources = sources_of(model.spec, loci, genes) if model.spec.strays else None
    return coordinates, Frame(placement, cells, sources, above, unbounded, flows)


def from_coordinates(model: Model, loci: Loci, state: State, frame: Frame, coordinates: Sites) -> tuple[Array, State]:
    """The target's log density in these coordinates, and the state at them."""
    taxa = model.spec.taxa
    topology = state.topology
    genes = state.genes
    heights, of_heights = _species_heights(taxa, topology, coordinates)
    flow_sites = {name: state.sites[name] for name in FLOW_SITES if name in state.sites}
    heights, of_flows = with_flows_held(model, frame.flows, topology, heights | flow_sites, genes)

    # A gene node's rise above its cell's floor is the cell's length times the fractions of the nodes above it there.
    own = model.shards.own({name: coordinates[name] for name in GENE_SITES if name in coordinates})
    value = own["gene_height"]
    cell = frame.cells.cell
    floor, length = extents(model, topology, frame.cells, heights)
    log_fraction = log_sigmoid(value)
    steps = jnp.where(frame.unbounded, value, log_fraction)
    log_rise = jnp.where(frame.above, steps[:, None, :], 0.0).sum(2) + jnp.log(length)[cell]
    of_genes = jnp.where(genes.real, log_rise + jnp.where(frame.unbounded, 0.0, log_fraction - value), 0.0).sum(1)
    genes = genes._replace(
        height=jnp.where(genes.real, floor[cell] + jnp.exp(log_rise), 1.0),
        deviate=own.get("branch_deviate", genes.deviate),
    )

    # The clock rates come last, since they may be taken relative to the gene trees' lengths.
    def rate_offset(sites: Sites) -> Float[Array, " rate"]:
        lengths = rated_lengths(model, model.segments(topology, state.sites | sites), genes, frame.cells.segment)
        return jnp.log(lengths) - coordinates["node_height"][0]

    by_length = rate_offset if model.plan.rates_by_length else None
    sites, of_others = _with_other_sites(model, state, coordinates, heights, by_length)

    # Below a flow that it takes, a lineage is placed on the donor's path, whose segments are not its cells.
    placement = frame.placement
    if genes.route is not None:
        of_flows += jnp.where((length > 0).all(), 0.0, -jnp.inf)  # two flows on one segment have passed each other
        segments = model.segments(topology, sites)
        placement = jax.lax.cond(genes.route.any(), lambda: model.place(segments, genes), lambda: frame.placement)

    reached = state._replace(sites=sites, genes=genes)
    reached = evaluate(model, loci, reached, CONTINUOUS, placement=placement, sources=frame.sources)
    return log_density(model, reached, of_genes) + of_heights + of_others + of_flows, reached
