"""Flows of genes between lineages, and the way that each gene lineage takes through them (see docs/flows.md).

Backwards in time a gene lineage in a flow's receiver may pass to its donor. Each end of a flow is named by a tip below it. A
sequence whose ancestors take some flow has a *route*: a bit for each flow that they take, and above those bits its source. Its
`tip_of` is then the donor's tip of the last one. So from there up it lies where the tree of segments has it, and its gene tree fits
that tree. All code that knows no flows therefore proposes what is possible, and `terms/flows.py` makes up the difference.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from allopp_ppl.thresholds import MOST_FLOWS
from allopp_ppl.trees.arrays import first, invert, once, ranks
from allopp_ppl.trees.gene_tree import GeneTree, representatives
from allopp_ppl.trees.segments import Segments, depth_in, locate
from allopp_ppl.trees.taxa import Taxa

FLOW_BITS = (1 << MOST_FLOWS) - 1


class Passes(NamedTuple):
    """The flows in the order in which a gene lineage meets them. One that is absent comes last, and none reaches it."""

    slot: Int[Array, " flow"]
    is_present: Bool[Array, " flow"]
    height: Float[Array, " flow"]  # endless if absent
    donor_tip: Int[Array, " flow"]
    donor: Int[Array, " flow"]  # segments
    receiver: Int[Array, " flow"]


class Ways(NamedTuple):
    """Of each sequence's ancestors. An *epoch* runs from one flow's height to the next."""

    tip: Int[Array, "epoch sequence"]  # on whose path they lie
    reaches: Bool[Array, "flow sequence"]
    takes: Bool[Array, "flow sequence"]


def passes_of(segments: Segments) -> Passes:
    assert segments.flows is not None
    ends, height = segments.flows
    is_present = ends[:, 0] >= 0
    slot = invert(ranks(jnp.where(is_present, height, jnp.inf)))
    donor, receiver = (locate(segments, jnp.maximum(ends[slot, end], 0), height[slot]) for end in range(2))
    height = jnp.where(is_present, height, jnp.inf)[slot]
    return once(Passes(slot, is_present[slot], height, jnp.maximum(ends[slot, 0], 0), donor, receiver))


def source_of(tree: GeneTree) -> Int[Array, "*locus sequence"]:
    """The tip that each sequence was sampled from."""
    return tree.tip_of if tree.route is None else jnp.where(tree.route > 0, tree.route >> MOST_FLOWS, tree.tip_of)


def flows_taken(tree: GeneTree) -> Int[Array, "*locus sequence"]:
    assert tree.route is not None
    return tree.route & FLOW_BITS


def ways_of(
    segments: Segments, passes: Passes, source: Int[Array, " sequence"], taken: Int[Array, " sequence"]
) -> Ways:
    tips = [source]
    reaches = []
    takes = (taken[None, :] >> passes.slot[:, None]) & 1 > 0
    for flow in range(len(passes.slot)):
        reaches.append(segments.on_path[tips[-1], passes.receiver[flow]] & passes.is_present[flow])
        tips.append(jnp.where(takes[flow], passes.donor_tip[flow], tips[-1]))
    return once(Ways(jnp.stack(tips), jnp.stack(reaches), takes))


def routed(segments: Segments, passes: Passes, tree: GeneTree, source: Array, taken: Array) -> GeneTree:
    """The tree whose sequences have these sources and take these flows."""
    tip_of = ways_of(segments, passes, source, taken).tip[-1]
    return tree._replace(tip_of=tip_of, route=jnp.where(taken > 0, source << MOST_FLOWS | taken, 0))


def receiving_tips(segments: Segments, slot: Array) -> Bool[Array, " tip"]:
    assert segments.flows is not None
    ends, height = segments.flows
    segment = locate(segments, jnp.maximum(ends[slot, 1], 0)[None], height[slot][None])[0]
    return segments.on_path[:, segment]


def routes_through(taxa: Taxa, segments: Segments, slot: Array) -> Int[Array, " species"]:
    """The route of a sequence of each species that takes this flow alone. It is 0 unless the receiver holds that species, and
    the donor's tip is of another."""
    assert segments.flows is not None
    donor = segments.flows.ends[slot, 0]
    is_of_species = taxa.species_of_tip[None, :] == np.arange(len(taxa.subgenomes))[:, None]
    is_source = is_of_species & receiving_tips(segments, slot)[None, : taxa.tips]
    could = is_source.any(1) & ~jnp.asarray(is_of_species)[:, donor] & (donor >= 0)
    return jnp.where(could, first(is_source) << MOST_FLOWS | 1 << slot, 0)


def epoch_of(passes: Passes, height: Float[Array, " point"]) -> Int[Array, " point"]:
    return (passes.height[None, :] <= height[:, None]).sum(1)


def lineages_at(
    passes: Passes, tree: GeneTree, below: Int[Array, " node"], holds: Bool[Array, "flow sequence"]
) -> Int[Array, " flow"]:
    """How many of the gene lineages at each flow's height have sequences of which this `holds`. `below` are `representatives`."""
    joined = holds[:, below[tree.capacity :]] & (tree.height[None, :] < passes.height[:, None]) & tree.real[None, :]
    return (holds & tree.real_sequence[None, :]).sum(1) - joined.sum(1)


def lowest_meeting(tree: GeneTree, marked: Bool[Array, " sequence"]) -> Float[Array, ""]:
    """Of a marked sequence with an unmarked one."""
    sides = marked[representatives(tree)[tree.children]]
    return jnp.where(tree.real & (sides[:, 0] != sides[:, 1]), tree.height, jnp.inf).min()


def paths_through(passes: Passes, ways: Ways, tree: GeneTree, below: Int[Array, " node"]) -> Int[Array, " coalescence"]:
    """The tip on whose path each coalescence lies, by the way that its lineage takes."""
    return ways.tip[epoch_of(passes, tree.height), below[tree.capacity :]]


def segments_through(segments: Segments, passes: Passes, tree: GeneTree) -> Int[Array, " coalescence"]:
    ways = ways_of(segments, passes, source_of(tree), flows_taken(tree))
    return locate(segments, paths_through(passes, ways, tree, representatives(tree)), tree.height)


def depths_through(segments: Segments, tree: GeneTree) -> Float[Array, " node"]:
    """A node's own lineage gives its depth, but for the jump at each flow that is taken above it."""
    passes = passes_of(segments)
    ways = ways_of(segments, passes, source_of(tree), flows_taken(tree))
    below = representatives(tree)
    height = tree.node_height
    inner = locate(segments, paths_through(passes, ways, tree, below), tree.height)
    own = depth_in(segments, jnp.concatenate([segments.of_tip[ways.tip[0]], inner]), height)
    at = jnp.where(passes.is_present, passes.height, 0.0)
    jump = depth_in(segments, passes.donor, at) - depth_in(segments, passes.receiver, at)
    return own + jnp.where(ways.takes[:, below] & (height[None, :] < at[:, None]), jump[:, None], 0.0).sum(0)
