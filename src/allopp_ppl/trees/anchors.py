"""Keep each height and θ in the slot that its clade had before, however the rest of the topology changes.

`arrange` numbers the slots by clade size, so one interchange can shift many of them, and with them all that warm-up has learned.
With fixed anchors the numbering still depends on the topology alone.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt64

from allopp_ppl.trees.arrays import first, invert, once, running_total
from allopp_ppl.trees.species_tree import Slots, Topology
from allopp_ppl.trees.taxa import Taxa


class Anchors(NamedTuple):
    """For each slot a code of the tips below it, or 0 for none."""

    heights: UInt64[Array, " slot"]
    rootward: UInt64[Array, " slot"]
    hybrids: UInt64[Array, " slot"]


def no_anchors(taxa: Taxa) -> Anchors:
    sizes = taxa.inner_heights, taxa.rootward_thetas, taxa.max_hybridizations
    return Anchors._make(jnp.zeros(size, jnp.uint64) for size in sizes)


def tip_sums(taxa: Taxa, topology: Topology) -> UInt64[Array, " node"]:
    """A code of the tips below each node: the sum of a random number for each."""
    of_tip = np.random.default_rng(0).integers(1, 2**56, size=taxa.tips, dtype=np.uint64)
    return once((topology.above[: taxa.tips] * of_tip[:, None]).sum(0))


def _codes(taxa: Taxa, topology: Topology) -> Anchors:
    """A θ that two children share goes by their parent. Hybridizations in a row differ in the strands that they part."""
    clade = tip_sums(taxa, topology)
    by_node = (
        clade,
        jnp.where(topology.sampled, clade, clade[topology.up] + 1),
        clade + topology.strands[topology.under].astype(jnp.uint64),
    )
    slots = topology.heights, topology.rootward, topology.hybrids
    return once(Anchors._make(code[own.owner] * own.active for code, own in zip(by_node, slots, strict=True)))


def renewed(taxa: Taxa, topology: Topology, anchors: Anchors) -> Anchors:
    """Anchors that keep the present numbering. A slot that is not in use keeps its old one."""
    return Anchors._make(jnp.where(new > 0, new, old) for new, old in zip(_codes(taxa, topology), anchors, strict=True))


def _moved(slots: Slots, codes: UInt64[Array, " slot"], anchors: UInt64[Array, " slot"]) -> Slots:
    """Those without an anchor fill the remaining slots in their order."""
    if not len(codes):
        return slots
    match = (codes[:, None] == anchors[None, :]) & slots.active[:, None]
    loose, free = once((~match.any(1), ~match.any(0)))
    place = first(
        match | (loose[:, None] & free[None, :] & (running_total(loose)[:, None] == running_total(free)[None, :]))
    )
    source = invert(place)
    return Slots(place[slots.of_node], slots.owner[source], slots.active[source])


def anchored(taxa: Taxa, topology: Topology, anchors: Anchors) -> Topology:
    slots = topology.heights, topology.rootward, topology.hybrids
    heights, rootward, hybrids = map(_moved, slots, _codes(taxa, topology), anchors)
    return topology._replace(heights=heights, rootward=rootward, hybrids=hybrids)
