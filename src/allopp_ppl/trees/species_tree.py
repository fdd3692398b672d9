"""A network or a MUL-tree, in two forms.

A network is its MUL-tree with nodes tied together. A *lineage* with k subgenomes is k branches side by side, its *strands*,
and a speciation is k nodes at one height. Where a strand crosses a hybridization it has a *passage*: a node with one child.
Tips come first, then the binary nodes with the root last, then the passages. Those not in use are their own parents, so one
set of arrays serves every number of hybridizations.

`History` gives every node its own values and is easy to edit. `Topology` with the free values is what the model samples.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from allopp_ppl.trees.arrays import ancestry, first, invert, ranks
from allopp_ppl.trees.constraints import breaks
from allopp_ppl.trees.taxa import Taxa

Sites = dict[str, Array]


class History(NamedTuple):
    up: Int[Array, " node"]  # the next node above; the root is its own
    lineage: Int[
        Array, " node"
    ]  # of the branch above the node, named by the node at the foot of any one of its strands
    height: Float[Array, " node"]
    theta: Float[Array, " node"]  # at the top of the branch above
    theta_tip: Float[Array, " tip"]
    rate: Float[Array, " node"] | None = (
        None  # of the branch above, if lineages have rates. The root's acts on nothing.
    )


class Slots(NamedTuple):
    """Which nodes share which entry of a vector of free values."""

    of_node: Int[Array, " node"]
    owner: Int[Array, " slot"]
    active: Bool[Array, " slot"]


class Topology(NamedTuple):
    """Nodes are numbered by clade size, so a binary node follows those below it.

    The numbering depends on the topology alone. A slot therefore means the same whenever the chain returns to a
    topology, and what warm-up has learned about it still holds. `anchors.py` extends that to nearby topologies.
    """

    up: Int[Array, " node"]
    lineage: Int[Array, " node"]  # its first strand
    strands: Int[Array, " node"]  # of that lineage
    parent: Int[Array, " node"]  # the next binary node above
    under: Int[Array, " node"]  # a passage's child
    children: Int[Array, "inner 2"]
    above: Bool[Array, "node node"]  # [i, j]: j is i or an ancestor of i
    sampled: Bool[Array, " node"]  # a species lies below, with no hybridization between
    ancestor: Int[Array, "tip tip"]  # the most recent common one
    heights: Slots
    rootward: Slots
    hybrids: Slots  # of the passages

    @property
    def hybridizations(self) -> Int[Array, ""]:
        return self.hybrids.active.sum()


def is_passage(taxa: Taxa) -> Bool[np.ndarray, " node"]:
    return np.arange(taxa.segments) >= taxa.nodes


def has_parent(up: Int[Array, " node"]) -> Bool[Array, " node"]:
    return up != jnp.arange(len(up))


def ends_in_hybridization(taxa: Taxa, up: Int[Array, " node"]) -> Bool[Array, " node"]:
    return has_parent(up) & (up >= taxa.nodes)


def ends_in_speciation(taxa: Taxa, up: Int[Array, " node"]) -> Bool[Array, " node"]:
    return has_parent(up) & (up < taxa.nodes)


def siblings(up: Int[Array, " node"]) -> Int[Array, " node"]:
    """The other child, for the nodes that end in a speciation."""
    return first((up[:, None] == up[None, :]) & ~np.eye(len(up), dtype=bool) & has_parent(up)[None, :])


def first_children(up: Int[Array, " node"]) -> Int[Array, " node"]:
    return first((up[None, :] == jnp.arange(len(up))[:, None]) & has_parent(up)[None, :])


def _slots(source: Int[Array, " node"], is_owner: Bool[Array, " node"], order: Array, size: int) -> Slots:
    """Number the owners by `order`. Node i takes its value from node `source[i]`."""
    rank = ranks(jnp.where(is_owner, order, order.max() + 1))
    slot = jnp.arange(size)
    return Slots(jnp.minimum(rank[source], max(size - 1, 0)), invert(rank)[:size], slot < is_owner.sum())


def arrange(taxa: Taxa, history: History) -> tuple[Topology, History]:
    """Renumber a history, and derive the tables of its topology."""
    m = taxa.tips
    count = taxa.segments
    passage = is_passage(taxa)
    node = jnp.arange(count)

    # Number the nodes by the size of their clades, so that children come before parents, and the legs last.
    above = ancestry(history.up)
    size = above[:m].sum(0)
    lowest_tip = first(above[:m].T)
    crossed = (above & passage[None, :]).sum(1)
    size = jnp.where(size > 0, size, m + 1) + passage * (m + 1)
    rank = ranks(((size * m + jnp.asarray(taxa.species_of_tip)[lowest_tip]) * m + lowest_tip) * count - crossed)
    order = invert(rank)
    above = above[order][:, order]
    lowest_tip = lowest_tip[order]
    crossed = crossed[order]
    together = history.lineage[order][:, None] == history.lineage[order][None, :]
    up = rank[history.up[order]]
    lineage = first(together)
    strands = together.sum(1)
    rate = None if history.rate is None else history.rate[order]
    history = History(up, lineage, history.height[order], history.theta[order], history.theta_tip, rate)

    # A node is sampled if it reaches a tip without crossing a hybridization.
    sampled = (above[:m] & (crossed[:m, None] == crossed[None, :])).any(0) & ~passage
    lowest_tip = jnp.where(together, lowest_tip[None, :], m).min(1)
    # An unsampled child comes second, and owns the θ that the two share: a leg takes its θ along.
    sibling = siblings(up)
    precedence = lowest_tip + m * ~sampled
    joins = ends_in_speciation(taxa, up)
    is_second = precedence > precedence[sibling]
    left = first((up[None, :] == node[m : taxa.nodes, None]) & joins[None, :] & ~is_second[None, :])
    source = lineage[jnp.where(joins & ~is_second & ~sampled[sibling], sibling, node)]

    # The two legs of a hybridization have the same lineage under them.
    under = first_children(up)
    in_use = passage & has_parent(up)
    event = first((lineage[under][:, None] == lineage[under][None, :]) & in_use[None, :])
    binary = above[:, : taxa.nodes]
    topology = Topology(
        up=up,
        lineage=lineage,
        strands=strands,
        parent=first(binary & ~np.eye(count, taxa.nodes, dtype=bool)),
        under=under,
        children=jnp.stack([left, sibling[left]], 1),
        above=above,
        sampled=sampled,
        ancestor=first(binary[:m, None, :] & binary[None, :m, :]),
        heights=_slots(lineage, (lineage == node) & (node >= m) & ~passage, -node, taxa.inner_heights),
        rootward=_slots(source, (source == node) & joins, 2 * lineage[up] + is_second, taxa.rootward_thetas),
        hybrids=_slots(event, in_use & (event == node), (lowest_tip * m - strands)[under], taxa.max_hybridizations),
    )
    return topology, history


def rate_slots(taxa: Taxa, topology: Topology) -> Slots:
    """A lineage's rate goes by what lies at its foot: a tip's population, a speciation's height, or a hybridization."""
    parts = [
        jnp.asarray(taxa.species_of_tip) if taxa.is_network else jnp.arange(taxa.tips),
        taxa.populations + topology.heights.of_node[taxa.tips : taxa.nodes],
    ]
    if taxa.is_network:
        event = topology.hybrids.of_node[taxa.nodes :]
        is_second_leg = topology.lineage[taxa.nodes :] != topology.lineage[topology.hybrids.owner[event]]
        parts.append(taxa.populations + taxa.inner_heights + 2 * event + is_second_leg)
    of_node = jnp.concatenate(parts)
    in_use = has_parent(topology.up) | ~is_passage(taxa)
    owner = first((of_node[None, :] == jnp.arange(taxa.lineages)[:, None]) & in_use[None, :])
    active = [jnp.ones(taxa.populations, bool), topology.heights.active, jnp.repeat(topology.hybrids.active, 2)]
    return Slots(of_node, owner, jnp.concatenate(active))


def free_values(taxa: Taxa, topology: Topology, history: History) -> Sites:
    """The model's sites. The root's is the first `node_height`; slots that are not in use hold 1."""

    def gather(values: Array, slots: Slots) -> Array:
        return jnp.where(slots.active, values[slots.owner], 1.0)

    sites = {
        "node_height": gather(history.height, topology.heights),
        "theta_tip": history.theta_tip[taxa.first_tip] if taxa.is_network else history.theta_tip,
        "theta_rootward": gather(history.theta, topology.rootward),
    }
    if taxa.is_network:
        sites["hybrid_height"] = gather(history.height, topology.hybrids)
        sites["theta_hybrid"] = gather(history.theta[topology.under], topology.hybrids)
    if history.rate is not None:
        sites["lineage_rate"] = gather(history.rate, rate_slots(taxa, topology))
    return sites


def active_slots(taxa: Taxa, topology: Topology) -> dict[str, Bool[Array, " slot"]]:
    """For each site of the species history, which entries are in use."""
    active = {
        "node_height": topology.heights.active,
        "hybrid_height": topology.hybrids.active,
        "theta_tip": jnp.ones(taxa.populations, bool),
        "theta_rootward": topology.rootward.active,
        "theta_hybrid": topology.hybrids.active,
    }
    if taxa.lineage_rates:
        active["lineage_rate"] = rate_slots(taxa, topology).active
    return {name: mask for name, mask in active.items() if len(mask)}


def node_heights(taxa: Taxa, topology: Topology, sites: Sites) -> Float[Array, " node"]:
    parts = [jnp.zeros(taxa.tips), sites["node_height"][topology.heights.of_node[taxa.tips : taxa.nodes]]]
    if taxa.is_network:
        in_use = has_parent(topology.up)[taxa.nodes :]
        slot = topology.hybrids.of_node[taxa.nodes :]
        parts.append(jnp.where(in_use, sites["hybrid_height"][slot], 0.0))
    return jnp.concatenate(parts)


def spread(taxa: Taxa, topology: Topology, sites: Sites) -> History:
    """The inverse of `free_values`."""
    up = topology.up
    theta = sites["theta_rootward"][topology.rootward.of_node]
    theta_tip = sites["theta_tip"]
    if taxa.is_network:
        theta = jnp.where(ends_in_hybridization(taxa, up), sites["theta_hybrid"][topology.hybrids.of_node[up]], theta)
        theta_tip = theta_tip[taxa.species_of_tip]
    rate = sites["lineage_rate"][rate_slots(taxa, topology).of_node] if taxa.lineage_rates else None
    return History(up, topology.lineage, node_heights(taxa, topology, sites), theta, theta_tip, rate)


def is_valid(taxa: Taxa, topology: Topology, history: History) -> Bool[Array, ""]:
    """Whether the heights are in order, the root is one that the model allows, and the constraints are met."""
    valid = ((history.height < history.height[topology.up]) | ~has_parent(topology.up)).all()
    if not taxa.free_root:
        valid &= topology.sampled[topology.children[-1]].all()
    if taxa.constraints:
        clades = topology.above[: taxa.tips, taxa.tips : taxa.nodes].T
        valid &= ~breaks(taxa.constraints, taxa.species_of_tip, clades).any()
    return valid
