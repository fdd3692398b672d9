"""Make a gene tree's outgroup a paralogue, or end that, with the distances in substitutions kept as they are.

Among very few sequences, one stray decides the clock rate: the locus may be slow with a paralogue, or fast without one. The move
keeps a = rate × height for the k coalescences of the ingroup, and the mean distance m from the outgroup to the ingroup's two sides.
The rest is drawn anew for one of three readings. With t the height at which the outgroup joins, and T that of the ingroup's root:

    reading                         drawn                       Jacobian from (rate, heights, pendant)
    no paralogue                    t                           2·t·rateᵏ
    a paralogue outside             t, the pendant's share of m 2·t·rateᵏ / m
    a paralogue on one side, t < T  t, T                        T·rateᵏ⁻¹

The last makes the two sides unequal in length, so T is drawn by how many changes each side has of its own. One other sequence gets
a new source too.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from allopp_ppl.data.packing import Loci
from allopp_ppl.model.joint import Model
from allopp_ppl.model.strays import at_home, log_assignment
from allopp_ppl.model.substitution import at_all_loci
from allopp_ppl.moves import state as metropolis
from allopp_ppl.moves.chain import Chain
from allopp_ppl.moves.chance import index_below
from allopp_ppl.moves.move import Move, Part, Turn
from allopp_ppl.moves.state import State, Tally
from allopp_ppl.trees.arrays import choose, first, once, put, select
from allopp_ppl.trees.gene_tree import GeneTree, parents, representatives, sort_by_height
from allopp_ppl.trees.species_tree import Sites
from allopp_ppl.trees.taxa import Taxa

AT_HOME = 0.6  # of the new sources; the rest are any tip
INSIDE = 0.6  # of the new paralogues
MEAN_WAIT, MEAN_WAIT_INSIDE = 1.5, 0.5  # for t, in θ above the root
CELLS, CELL_WIDTH = 40, 0.6  # for T − t, in θ
TURNS = 8


class Outgroup(NamedTuple):
    """Where a gene tree has it: the only paralogue, or else a sequence that joins at the root."""

    sequence: Int[Array, ""]
    sides: Int[Array, " 2"]  # the ingroup's two nodes; a paralogue inside is on the first
    lower: Int[Array, ""]  # the coalescence below the root, that of the ingroup or of a paralogue inside
    is_paralogue: Bool[Array, ""]
    is_inside: Bool[Array, ""]
    exists: Bool[Array, ""]


def _outgroup(taxa: Taxa, tree: GeneTree) -> Outgroup:
    root, n, parent = tree.size - 2, tree.capacity, parents(tree)
    paralogues, top = (tree.tip_of == taxa.tips) & tree.real_sequence, tree.children[root]
    one = jnp.where(paralogues.any(), first(paralogues), top.min())
    is_inside = parent[one] != n + root
    lower = jnp.where(is_inside, parent[one], top.max())
    pair = tree.children[lower - n]
    sides = jnp.where(is_inside, jnp.stack([pair.sum() - one, top.sum() - lower]), pair)
    exists = (tree.size > 2) & (one < n) & (paralogues.sum() <= 1) & (parent[lower] == n + root)
    return once(Outgroup(one, sides, lower - n, paralogues.any(), is_inside, exists))


def _own_changes(loci: Loci, genes: GeneTree, outgroup: Outgroup) -> Float[Array, "locus 2"]:
    """For a sequence of each side, the sites at which it differs from both the other and the outgroup."""
    pair = jnp.take_along_axis(jax.vmap(representatives)(genes), outgroup.sides, 1, mode="clip")
    three = jnp.column_stack([pair, outgroup.sequence])[loci.locus]
    x, y, out = once(jnp.take_along_axis(loci.codes, three[:, :, None], 1, mode="clip")).swapaxes(0, 1)
    counts = [(loci.weights * ((own & (other | out) == 0) & (other == out))).sum(1) for own, other in ((x, y), (y, x))]
    return jnp.zeros(pair.shape).at[loci.locus].add(jnp.stack(counts, 1))


def _new_sources(
    taxa: Taxa, species: Array, tree: GeneTree, outgroup: Outgroup, uniform: Float[Array, " 3"]
) -> tuple[Int[Array, " sequence"], Float[Array, ""]]:
    other = index_below(uniform[0], tree.size - 1)
    both = jnp.stack([outgroup.sequence, other + (other >= outgroup.sequence)])
    home = at_home(taxa, species[both][:, None], jnp.arange(taxa.tips)[None, :])
    chance = once(AT_HOME * home / home.sum(1, keepdims=True) + (1 - AT_HOME) / taxa.tips)
    old, new = tree.tip_of[both], jax.vmap(choose)(uniform[1:], chance)
    new = put(new, 0, jnp.where(outgroup.is_paralogue, new[0], taxa.tips))
    log_chance = jnp.log(jnp.pad(chance, ((0, 0), (0, 1)), constant_values=1.0))  # a paralogue is not drawn
    log_hastings = (log_chance[np.arange(2), old] - log_chance[np.arange(2), new]).sum()
    return put(put(tree.tip_of, both[0], new[0]), both[1], new[1]), log_hastings


def _log_cell_chances(changes: Float[Array, " 2"], joins: Array, theta: Array) -> Float[Array, " side_and_cell"]:
    """The coalescent's wait, times the binomial chance of the changes where the paralogue's side has t/2T of the length."""
    wait = CELL_WIDTH * (np.arange(CELLS) + 0.5)
    share = (joins / (joins + theta * wait) / 2)[None, :]
    log_weight = changes[:, None] * jnp.log(share) + changes[::-1, None] * jnp.log1p(-share) - wait[None, :]
    return once(jax.nn.log_softmax(log_weight.reshape(-1)))


def _reread(
    taxa: Taxa,
    floor: Array,
    theta: Array,
    species: Int[Array, " sequence"],
    tree: GeneTree,
    rate: Array,
    outgroup: Outgroup,
    changes: Float[Array, " 2"],
    uniform: Float[Array, " 7"],
) -> tuple[GeneTree, Float[Array, ""], Float[Array, ""]]:
    """The tree, the rate and the log Hastings ratio."""
    root, (one, sides, lower, was_paralogue, was_inside, exists) = tree.size - 2, outgroup
    joins, below = once(select(was_inside, *((tree.height[lower], tree.height[root])[::way] for way in (1, -1))))
    distance = tree.pendant[one] + rate * (joins + jnp.maximum(joins, below))

    def mean_wait(is_inside: Array) -> Array:
        return theta * jnp.where(is_inside, MEAN_WAIT_INSIDE, MEAN_WAIT)

    is_inside = ~was_paralogue & (uniform[0] < INSIDE)
    new_joins = once(floor - mean_wait(is_inside) * jnp.log(uniform[1]))
    log_cell = _log_cell_chances(changes, jnp.where(was_inside, joins, new_joins), theta)
    side, cell = jnp.divmod(choose(uniform[2], jnp.exp(log_cell)), CELLS)
    outside_rate = distance * jnp.where(was_paralogue, 1.0, uniform[3]) / (2 * new_joins)
    inside_rate = rate * below / (new_joins + theta * CELL_WIDTH * (cell + uniform[3]))
    new_rate = once(jnp.where(is_inside, inside_rate, outside_rate))
    height, new_below = jnp.where(tree.real, tree.height * rate / new_rate, tree.height), below * rate / new_rate
    pendant = jnp.where(was_paralogue, 0.0, distance - new_rate * (new_joins + jnp.maximum(new_joins, new_below)))

    def log_drawn(paralogue: Array, inside: Array, side: Array | int, rate: Array, joins: Array, below: Array) -> Array:
        """The density with which the move draws this reading, given a and m."""
        cell = ((below - joins) / (theta * CELL_WIDTH)).astype(int)
        if_inside = log_cell[side * CELLS + cell] + jnp.log(INSIDE * below / (rate * theta * CELL_WIDTH))
        if_outside = jnp.log(2 * joins * jnp.where(paralogue, (1 - INSIDE) / distance, 1.0))
        value = jnp.where(inside, jnp.where(cell < CELLS, if_inside, -jnp.inf), if_outside) + root * jnp.log(rate)
        log_wait = (floor - joins) / mean_wait(inside) - jnp.log(mean_wait(inside))
        return jnp.where(joins > floor, value + log_wait, -jnp.inf)

    tip_of, log_hastings = _new_sources(taxa, species, tree, outgroup, uniform[4:])
    log_hastings += log_drawn(was_paralogue, was_inside, 0, rate, joins, below)
    log_hastings -= log_drawn(~was_paralogue, is_inside, side, new_rate, new_joins, new_below)

    # Inside, the outgroup and the other side have traded places.
    under, apart = jnp.where(is_inside, one, sides[1 - side]), jnp.where(is_inside, sides[1 - side], one)
    row = jnp.arange(len(tree.children))[:, None]
    children = jnp.where(row == lower, jnp.stack([sides[side], under])[None, :], tree.children)
    reread = tree._replace(
        children=jnp.where(row == root, jnp.stack([tree.capacity + lower, apart])[None, :], children),
        height=put(put(height, lower, jnp.minimum(new_joins, new_below)), root, jnp.maximum(new_joins, new_below)),
        tip_of=tip_of,
        pendant=put(tree.pendant, one, pendant),
    )
    is_ordered = new_joins > jnp.where(is_inside, reread.node_height[sides[side]], new_below)
    possible = exists & is_ordered & (rate > 0) & (was_paralogue | (pendant > 0))
    reread, new_rate = once(select(possible, (reread, new_rate), (tree, rate)))
    return sort_by_height(reread), new_rate, jnp.where(possible, log_hastings, -jnp.inf)


def _log_prior_ratio(model: Model, new: Array, old: Array) -> Array:
    prior = model.priors.distribution("clock_rate")
    return jnp.where(prior.support(new), prior.log_prob(new) - prior.log_prob(old), -jnp.inf)


def reread(turn: Turn, _: tuple, chain: Chain) -> tuple[Chain, Tally]:
    model, loci, state, spec = turn.model, turn.loci, chain.state, turn.model.spec
    segments, root, uniform = model.segments(state.topology, state.sites), spec.taxa.nodes - 1, turn.locus_uniforms(8)
    rate = model.shards.own(at_all_loci(spec, state.sites, "rate", 0.0))  # 0 marks one that is fixed
    outgroup = jax.vmap(partial(_outgroup, spec.taxa))(state.genes)
    propose = partial(_reread, spec.taxa, segments.bottom[root], segments.theta[root])
    genes, new_rate, log_hastings = jax.vmap(propose)(
        loci.species, state.genes, rate, outgroup, _own_changes(loci, state.genes, outgroup), uniform[:, 1:]
    )

    def with_rate(rate: Array) -> Sites:
        return {**state.sites, "rate": model.shards.whole(rate)[spec.loci_with("rate")]}

    before = state.log_coalescent, state.log_likelihood, state.log_assignment
    after = (
        model.log_coalescent(segments, genes),
        model.log_likelihood(loci, model.process(with_rate(new_rate)), genes),
        log_assignment(spec, state.sites, loci, genes),
    )
    change = sum(after) - sum(before) + _log_prior_ratio(model, new_rate, rate)
    accepted, tally = metropolis.decide(
        uniform[:, 0], jnp.where(log_hastings > -jnp.inf, change, -jnp.inf), log_hastings
    )

    genes, rate, densities = select(accepted, (genes, new_rate, after), (state.genes, rate, before))
    sites = with_rate(rate)
    log_prior = state.log_prior + _log_prior_ratio(model, sites["rate"], state.sites["rate"]).sum()
    return chain._replace(state=State(state.topology, sites, genes, log_prior, *densities)), model.shards.total(tally)


def _applies(model: Model) -> bool:
    """A user's own prior may tie the rates together."""
    spec = model.spec
    is_strict = spec.uses("rate") and not spec.uses("clock_sd")
    return model.execution.tiny_trees and spec.strays and is_strict and model.priors.is_plain


MOVES = [Move("stray outgroup", lambda _: TURNS, Part(reread, prunes=True), applies=_applies)]
