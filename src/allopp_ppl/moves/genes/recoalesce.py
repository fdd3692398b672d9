"""Cut a branch of each gene tree and let the loose lineage join the rest again: SPR, and NNI next door.

It joins `ANYWHERE`, as the coalescent would, and then the likelihood alone decides. That seldom finds a place which the
sequences favour and the coalescent does not, so it may also go `NEXT_DOOR`: to a branch that touches the one it left.
`FROM_LEGS` is `ANYWHERE` with most cuts between a subtree's root and its parents, where coalescences hold a hybridization
in place.
"""

from functools import partial

import jax.numpy as jnp
from jaxtyping import Array, Float

from allopp_ppl.model.terms.term import Input
from allopp_ppl.moves.chain import Chain
from allopp_ppl.moves.chance import index_below
from allopp_ppl.moves.genes.locus_by_locus import Tries, try_on_genes
from allopp_ppl.moves.genes.rejoin import Levelled, rejoin
from allopp_ppl.moves.move import Move, Part, Turn
from allopp_ppl.moves.state import Tally
from allopp_ppl.trees.arrays import choose, once
from allopp_ppl.trees.segments import Segments
from allopp_ppl.trees.species_tree import Topology
from allopp_ppl.trees.taxa import Taxa

ANYWHERE, NEXT_DOOR, FROM_LEGS = range(3)
DEEP_SHARE = 0.4  # of the cuts go to the oldest third of the coalescences, which hold the species heights in place
LEG_WEIGHT = 8.0  # against 1 for any other coalescence


def _leg_ends(taxa: Taxa, segments: Segments, topology: Topology) -> Float[Array, "2 tip"]:
    """The heights between which each tip's path runs next to hybridizations: an empty span for a diploid."""
    passes = segments.on_path & ((topology.up >= taxa.nodes) | (jnp.arange(taxa.segments) >= taxa.nodes))[None, :]
    low = jnp.where(passes, segments.bottom[None, :], jnp.inf).min(1)
    return jnp.stack([low, jnp.where(passes, segments.top[None, :], 0.0).max(1)])


def _cut_chances(leg_ends: Float[Array, "2 tip"], current: Levelled) -> Float[Array, " coalescence"]:
    tree = current.tree
    low, high = leg_ends[:, current.tip[tree.capacity :]]
    weight = tree.real * jnp.where((low < tree.height) & (tree.height < high), LEG_WEIGHT, 1.0)
    return once(weight / weight.sum())


def _propose(
    may_go_next_door: bool, shared: tuple[Segments, Array | None, Array], _: None, current: Levelled, uniform: Array
) -> tuple[Levelled, Array]:
    segments, leg_ends, where = shared
    count = current.tree.size - 1
    deep = (count + 2) // 3
    cut = count - 1 - index_below(uniform[0], jnp.where(uniform[1] < DEEP_SHARE, deep, count))
    if leg_ends is not None:
        chances = _cut_chances(leg_ends, current)
        cut = jnp.where(where == FROM_LEGS, choose(uniform[0], chances), cut)
    cut, side = once((cut, index_below(uniform[2], 2)))
    next_door = where == NEXT_DOOR if may_go_next_door else None
    proposal, log_ratio, place = rejoin(segments, current, cut, side, uniform[3:], next_door)

    def log_chance(place: Array) -> Array:
        return jnp.log((1 - DEEP_SHARE) / count + DEEP_SHARE * (place >= count - deep) / deep)

    back = log_chance(place)
    forth = log_chance(cut)
    if leg_ends is not None:
        back = jnp.where(where == FROM_LEGS, jnp.log(_cut_chances(leg_ends, proposal)[place]), back)
        forth = jnp.where(where == FROM_LEGS, jnp.log(chances[cut]), forth)
    return proposal, log_ratio + back - forth


def recoalesce(turn: Turn, where: Array, chain: Chain) -> tuple[Chain, Tally]:
    model = turn.model
    state = chain.state
    shared = model.shared(state.topology, state.sites)
    ways = {move.kernel.settings for move in turn.moves.values()}
    leg_ends = _leg_ends(model.spec.taxa, shared.segments, state.topology) if FROM_LEGS in ways else None
    propose = partial(_propose, NEXT_DOOR in ways)
    tries = Tries(propose, 2 * state.genes.capacity + 2, (shared.segments, leg_ends, where), None, turn.effort.cuts)
    state, tally = try_on_genes(turn, tries, state, shared, model.plan.cuts_by_path)
    return chain._replace(state=state), tally


MOVES = [
    Move(name, Part(recoalesce, Input.GENE_TREES, where, rewires=True))
    for name, where in (("recoalesce", ANYWHERE), ("recoalesce in legs", FROM_LEGS), ("exchange", NEXT_DOOR))
]
