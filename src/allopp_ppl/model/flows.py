"""The prior on flows, and the coalescent in a network that has them: BPP's MSC-I."""

from functools import partial
from math import comb
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from allopp_ppl.model.placement import lineages_leaving
from allopp_ppl.model.priors import Priors
from allopp_ppl.spec import ModelSpec
from allopp_ppl.trees.arrays import once
from allopp_ppl.trees.flows import (
    Passes,
    Ways,
    epoch_of,
    flows_taken,
    lineages_at,
    passes_of,
    paths_through,
    source_of,
    ways_of,
)
from allopp_ppl.trees.gene_tree import GeneTree, at_each, representatives
from allopp_ppl.trees.segments import Segments, climb, locate
from allopp_ppl.trees.species_tree import Sites, Topology, has_parent


def flow_number_prior(spec: ModelSpec, priors: Priors) -> Float[np.ndarray, " number"]:
    """From 0 up."""
    if not spec.infer_flows:
        return 1.0 * (np.arange(spec.flows + 1) == spec.flows)
    weights = np.array(priors.flows or 0.5 ** np.arange(spec.flows + 1))
    return weights / weights.sum()


def log_number_of_flows(spec: ModelSpec, priors: Priors, is_present: Bool[Array, " flow"]) -> Float[Array, ""]:
    """Which slots hold them is all alike."""
    chances = flow_number_prior(spec, priors) / [comb(spec.flows, number) for number in range(spec.flows + 1)]
    return jnp.log(jnp.asarray(chances))[is_present.sum()]


def shares_of(sites: Sites) -> Float[Array, " flow"]:
    """The lesser part of the receiver's genes is the one that is said to flow."""
    return jnp.minimum(sites["flow_share"], 1 - sites["flow_share"])


def log_flow_places(topology: Topology, segments: Segments, root: Array) -> Float[Array, ""]:
    """All heights, donors and receivers are alike, and so are the tips that may name an end. Heights are shares of the `root`'s."""
    passes = passes_of(segments)
    receives = has_parent(topology.up)
    gives = receives & (topology.strands == 1)
    pairs = gives[:, None] & receives[None, :] & ~np.eye(len(gives), dtype=bool)
    top = jnp.where(receives, segments.top, 0.0)
    overlap = jnp.minimum(top[:, None], top[None, :]) - jnp.maximum(segments.bottom[:, None], segments.bottom[None, :])
    room = jnp.where(pairs, jnp.maximum(overlap, 0.0), 0.0).sum() / root
    tips = topology.above[: len(topology.ancestor)].sum(0)
    each = jnp.where(
        pairs[passes.donor, passes.receiver], -jnp.log(room * tips[passes.donor] * tips[passes.receiver]), -jnp.inf
    )
    return jnp.where(passes.is_present, each, 0.0).sum()


class Events(NamedTuple):
    """Where the number of gene lineages changes: at the sequences, the coalescences, and the two ends of each flow."""

    segment: Int[Array, "*rows event"]
    gain: Int[Array, "*rows event"]
    height: Float[Array, "*rows event"]


def _events(
    segments: Segments,
    passes: Passes,
    tree: GeneTree,
    entry: Int[Array, " sequence"],
    path: Int[Array, " coalescence"],
    passed: Int[Array, " flow"],
) -> Events:
    """Sequences enter at the tips `entry`, each coalescence lies on the `path` of a tip, and so many lineages have `passed` each flow."""
    at = jnp.where(passes.is_present, passes.height, 0.0)
    own = locate(segments, path, jnp.where(tree.real, tree.height, 0.0))
    segment = jnp.concatenate([segments.of_tip[entry], own, passes.receiver, passes.donor])
    gain = jnp.concatenate([1 * tree.real_sequence, -1 * tree.real, -passed, passed], dtype=jnp.int32)
    height = jnp.where(gain != 0, jnp.concatenate([tree.node_height, at, at]), segments.bottom[segment])
    return once(Events(segment, gain, height))


def _log_coalescent(segments: Segments, tree: GeneTree, events: Events, leaving: Float[Array, " segment"]) -> Array:
    """An event at which k lineages become k' adds (C(k', 2) − C(k, 2))·Λ there. Those that leave a segment add −C(k, 2)·Λ."""
    segment, gain, height = (values[tree.capacity :] for values in events)
    is_later = (segment[:, None] == segment[None, :]) & (height[:, None] > height[None, :])
    after = once(leaving[segment] - (is_later * gain[:, None]).sum(0, dtype=jnp.int32))
    gained, log_theta = climb(segments, segment, height)
    return (
        (gain * (2 * after - gain - 1) / 2 * gained).sum()
        - jnp.where(tree.real, log_theta[: len(tree.real)], 0.0).sum()
        - (leaving * (leaving - 1) / 2 * segments.span).sum()
    )


def _fits(
    segments: Segments, passes: Passes, ways: Ways, tree: GeneTree, below: Int[Array, " node"]
) -> Bool[Array, ""]:
    """Two lineages coalesce only within one population, and then go the same way."""
    pair = below[tree.children]
    tips = ways.tip[epoch_of(passes, tree.height)[:, None], pair]
    have_met = tree.height >= segments.bottom[segments.ancestor[tips[:, 0], tips[:, 1]]]
    would_part = (ways.takes[:, pair[:, 0]] != ways.takes[:, pair[:, 1]]) & (
        tree.height[None, :] < passes.height[:, None]
    )
    is_possible = (ways.reaches | ~ways.takes).all(0) & (ways.tip[-1] == tree.tip_of)
    return (have_met & ~would_part.any(0) | ~tree.real).all() & (is_possible | ~tree.real_sequence).all()


def fits_flows(segments: Segments, passes: Passes, tree: GeneTree) -> Bool[Array, ""]:
    ways = ways_of(segments, passes, source_of(tree), flows_taken(tree))
    return _fits(segments, passes, ways, tree, representatives(tree))


def log_choices(segments: Segments, passes: Passes, shares: Float[Array, " flow"], tree: GeneTree) -> Float[Array, ""]:
    """Each gene lineage that reaches a flow takes it or leaves it by itself."""
    ways = ways_of(segments, passes, source_of(tree), flows_taken(tree))
    below = representatives(tree)
    reached, passed = (lineages_at(passes, tree, below, holds) for holds in (ways.reaches, ways.takes))
    return (passed * jnp.log(shares[passes.slot]) + (reached - passed) * jnp.log1p(-shares[passes.slot])).sum()


def _both_ways(segments: Segments, passes: Passes, tree: GeneTree) -> tuple[Events, Bool[Array, ""]]:
    """The events along the ways that are taken and in the tree of segments alone, and whether the first are possible."""
    ways = ways_of(segments, passes, source_of(tree), flows_taken(tree))
    below = representatives(tree)
    passed = lineages_at(passes, tree, below, ways.takes)
    true = ways.tip[0], paths_through(passes, ways, tree, below), passed
    plain = tree.tip_of, tree.tip_of[below[tree.capacity :]], 0 * passed
    events = jax.vmap(partial(_events, segments, passes, tree))(*map(jnp.stack, zip(true, plain, strict=True)))
    return events, _fits(segments, passes, ways, tree, below)


def log_detours(segments: Segments, passes: Passes, genes: GeneTree, by_walking: bool) -> Float[Array, "*locus"]:
    """The coalescent along the ways that are taken, over that in the tree of segments alone. It is 0 if no flow is taken."""
    events, fits = at_each(genes, partial(_both_ways, segments, passes))(genes)
    leaving = lineages_leaving(segments, events.segment, events.gain, by_walking)
    both = at_each(genes, jax.vmap(partial(_log_coalescent, segments), (None, 0, 0)))(genes, events, leaving)
    return jnp.where(fits, both[..., 0] - both[..., 1], -jnp.inf)
