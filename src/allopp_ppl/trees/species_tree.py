"""A network or a MUL-tree, in two forms.

A network is its MUL-tree with the two copies of each tetraploid subtree tied together as *twins*. The MUL-tree has the
same size however many hybridizations there are, so one set of arrays serves every number.

`History` gives every node its own values and is easy to edit. `Topology` with the free values is what the model samples.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from allopp_ppl.trees.arrays import ancestry, first, invert, ranks
from allopp_ppl.trees.taxa import Taxa

Sites = dict[str, Array]


class History(NamedTuple):
    parent: Int[Array, " node"]  # the root is its own parent
    twin: Int[Array, " node"]  # the node itself outside the tetraploid subtrees
    height: Float[Array, " node"]
    hybrid_height: Float[Array, " node"]  # of the hybridization above a tied node
    theta_tip: Float[Array, " tip"]
    theta_rootward: Float[Array, " node"]
    theta_hybrid: Float[Array, " node"]


class Slots(NamedTuple):
    """Which nodes share which entry of a vector of free values."""

    of_node: Int[Array, " node"]
    owner: Int[Array, " slot"]
    active: Bool[Array, " slot"]


class Topology(NamedTuple):
    """Inner nodes are numbered by clade size, so a parent follows its children and the root is last.

    The numbering depends on the topology alone. A slot therefore means the same whenever the chain returns to a
    topology, and what warm-up has learned about it still holds.
    """

    parent: Int[Array, " node"]
    children: Int[Array, "inner 2"]
    twin: Int[Array, " node"]
    above: Bool[Array, "node node"]  # [i, j]: j is i or an ancestor of i
    has_diploid: Bool[Array, " node"]
    ancestor: Int[Array, "tip tip"]  # the most recent common one
    heights: Slots
    rootward: Slots
    hybrids: Slots  # a slot's owner is one of the two subtree roots

    @property
    def hybridizations(self) -> Int[Array, ""]:
        return self.hybrids.active.sum()


def is_tied(tree: History | Topology) -> Bool[Array, " node"]:
    return tree.twin != jnp.arange(len(tree.twin))


def is_leg(tree: History | Topology) -> Bool[Array, " node"]:
    """The roots of the subtree copies: the branch above each passes through a hybridization and becomes a leg."""
    return is_tied(tree) & ~is_tied(tree)[tree.parent]


def _slots(source: Int[Array, " node"], is_owner: Bool[Array, " node"], order: Array, size: int) -> Slots:
    """Number the owners by `order`. Node i takes its value from node `source[i]`."""
    rank = ranks(jnp.where(is_owner, order, order.max() + 1))
    slot = jnp.arange(size)
    return Slots(jnp.minimum(rank[source], max(size - 1, 0)), invert(rank)[:size], slot < is_owner.sum())


def arrange(taxa: Taxa, history: History) -> tuple[Topology, History]:
    """Renumber a history, and derive the tables of its topology."""
    m, node = taxa.tips, jnp.arange(taxa.nodes)
    above = ancestry(history.parent)
    lowest_tip = first(above[:m].T)
    lowest_species = jnp.asarray(taxa.species_of_tip)[lowest_tip]
    rank = ranks((above[:m].sum(0) * m + lowest_species) * m + lowest_tip)
    order = invert(rank)
    history = History(*(values if len(values) == m else values[order] for values in history))
    parent, twin = rank[history.parent], rank[history.twin]
    history = history._replace(parent=parent, twin=twin)
    above, lowest_tip = above[order][:, order], lowest_tip[order]

    is_root, has_diploid = parent == node, above[: taxa.diploids].any(0)
    sibling = first((parent[:, None] == parent[None, :]) & (node[:, None] != node[None, :]) & ~is_root[None, :])
    is_second = lowest_tip > lowest_tip[sibling]
    left = first((parent[None, :] == node[m:, None]) & ~is_second[None, :])

    tied, leg = is_tied(history), is_leg(history)
    subtree_root = jnp.where(tied, first(above & leg[None, :]), node)
    original = jnp.where(subtree_root <= twin[subtree_root], node, twin)
    # Diploids are the lowest tips, so if either child lacks a diploid the second does: a leg takes its θ along.
    shares = taxa.is_network & ~tied[parent] & ~(has_diploid & has_diploid[sibling]) & ~is_second
    source = jnp.where(tied & ~leg, original, jnp.where(shares, sibling, node))
    topology = Topology(
        parent=parent,
        children=jnp.stack([left, sibling[left]], 1),
        twin=twin,
        above=above,
        has_diploid=has_diploid,
        ancestor=first(above[:m, None, :] & above[None, :m, :]),
        heights=_slots(original, (original == node) & (node >= m), -node, taxa.inner_heights),
        rootward=_slots(source, (source == node) & ~is_root, 2 * parent + is_second, 2 * taxa.populations - 2),
        hybrids=_slots(original[subtree_root], leg & (original == node), lowest_tip, taxa.max_hybridizations),
    )
    return topology, history


def free_values(taxa: Taxa, topology: Topology, history: History) -> Sites:
    """The model's sites. The root's is the first `node_height`; slots that are not in use hold 1."""

    def gather(values: Array, slots: Slots) -> Array:
        return jnp.where(slots.active, values[slots.owner], 1.0)

    sites = {
        "node_height": gather(history.height, topology.heights),
        "theta_tip": history.theta_tip[taxa.first_tip] if taxa.is_network else history.theta_tip,
        "theta_rootward": gather(history.theta_rootward, topology.rootward),
    }
    if taxa.is_network:
        sites["hybrid_height"] = gather(history.hybrid_height, topology.hybrids)
        sites["theta_hybrid"] = gather(history.theta_hybrid, topology.hybrids)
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
    return {name: mask for name, mask in active.items() if len(mask)}


def spread(taxa: Taxa, topology: Topology, sites: Sites) -> History:
    """The inverse of `free_values`."""

    def hybrid(name: str) -> Array:
        if not taxa.is_network:
            return jnp.zeros(taxa.nodes)
        return jnp.where(is_tied(topology), sites[name][topology.hybrids.of_node], 0.0)

    return History(
        parent=topology.parent,
        twin=topology.twin,
        height=jnp.concatenate([jnp.zeros(taxa.tips), sites["node_height"][topology.heights.of_node[taxa.tips :]]]),
        hybrid_height=hybrid("hybrid_height"),
        theta_tip=sites["theta_tip"][taxa.species_of_tip] if taxa.is_network else sites["theta_tip"],
        theta_rootward=sites["theta_rootward"][topology.rootward.of_node],
        theta_hybrid=hybrid("theta_hybrid"),
    )


def is_valid(taxa: Taxa, topology: Topology, history: History) -> Bool[Array, ""]:
    """Whether the heights are in order and, in a network, the root has a diploid on both sides."""
    ceiling = history.height[topology.parent]
    in_order = (history.height < ceiling)[:-1].all()
    if not taxa.is_network:
        return in_order
    between = (history.height < history.hybrid_height) & (history.hybrid_height < ceiling)
    return in_order & (between | ~is_leg(topology)).all() & topology.has_diploid[topology.children[-1]].all()
