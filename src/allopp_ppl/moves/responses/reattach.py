"""Let the lineages of moved sequences find new partners in a gene tree: a coordinated SPR.

The moved sequences form some subtrees of their own, each joined to the rest of the tree at a *junction*. The rest and
the subtrees stay as they are. Each junction, independently of the others, either keeps its height and takes a random
partner in its new population (as in BPP's and StarBeast2's coordinated moves), or is drawn afresh from the coalescent.
The first suits informative loci. The second works where the new population has no sequence at this locus, and where
the junction should follow a change of height.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from allopp_ppl.model.terms.term import Input
from allopp_ppl.moves.chance import Key, fold, uniforms
from allopp_ppl.moves.move import Part, Turn
from allopp_ppl.moves.proposal import Proposal
from allopp_ppl.moves.state import State
from allopp_ppl.trees.arrays import ancestry, choose, first, over_loci, put, select
from allopp_ppl.trees.gene_tree import GeneTree, from_joins, parents
from allopp_ppl.trees.segments import Segments, first_arrival, to_height, to_level

FRESH_JUNCTIONS = 0.1  # of each lineage over all loci, where heights are kept: enough for the move to be reversible


class _View(NamedTuple):
    """The gene tree as it lies in one species history."""

    segments: Segments
    tip: Int[Array, " node"]
    level: Float[Array, " node"]
    end: Float[Array, " node"]  # the level of the top of each unmoved branch, and −∞ for the others

    def meeting(self, loose: Array) -> Int[Array, " node"]:
        return self.segments.ancestor[self.tip[loose]][self.tip]

    def start(self, loose: Array) -> Float[Array, " node"]:
        return jnp.maximum(jnp.maximum(self.level, self.level[loose]), self.segments.level[self.meeting(loose)])

    def log_chance(self, loose: Array, level: Array, log_theta: Array) -> Float[Array, ""]:
        """The coalescent's density for joining one given branch at `level`."""
        return -jnp.maximum(jnp.minimum(level, self.end) - self.start(loose), 0.0).sum() - log_theta


def _unmoved_representatives(tree: GeneTree, moved: Bool[Array, " sequence"]) -> Int[Array, " node"]:
    """A sequence below each node: an unmoved one wherever there is one."""
    n = tree.capacity

    def step(j: Array, below: Array) -> Array:
        left, right = below[tree.children[j]]
        return jax.lax.dynamic_update_index_in_dim(below, jnp.where(moved[left], right, left), n + j, 0)

    return jax.lax.fori_loop(0, n - 1, step, jnp.arange(2 * n - 1) % n)


def _unmoved_representatives_at_once(tree: GeneTree, moved: Bool[Array, " sequence"]) -> Int[Array, " node"]:
    n = tree.capacity
    under = ancestry(parents(tree))[:n].T
    return jnp.where(under, (jnp.arange(n) + n * ~moved).astype(jnp.int32)[None, :], 0).max(1).astype(int) % n


def reattach(
    old: Segments,
    new: Segments,
    keep: Array,
    key: Key,
    tree: GeneTree,
    tip_of: Array,
    moved: Bool[Array, " sequence"],
    at_once: bool = False,
) -> tuple[GeneTree, Float[Array, ""]]:
    """The new tree and the log Hastings ratio. A junction keeps its height with probability `keep`, where it can. `at_once` treats
    every coalescence as one, where a loop would visit only those that are."""
    n = tree.capacity

    # A node is moved if all sequences below it are. The others form the rest, which no junction changes.
    node = jnp.arange(2 * tree.capacity - 1)
    parent = parents(tree)
    below = (_unmoved_representatives_at_once if at_once else _unmoved_representatives)(tree, moved)
    is_moved = moved[below]
    bottom = tree.node_height
    stays = tree.real_node & ~is_moved
    top = jnp.where(parent == node, jnp.inf, bottom[parent])

    def view(segments: Segments, tips: Array) -> tuple[_View, Array]:
        inner, log_theta = to_level(segments, tips[below[n:]], tree.height)
        level = jnp.concatenate([segments.tip_level[tips], inner])
        end = jnp.where(stays, jnp.where(parent == node, jnp.inf, level[parent]), -jnp.inf)
        return _View(segments, tips[below], level, end), log_theta

    # Lay the gene tree into the old history and into the new.
    before, log_theta = view(old, tree.tip_of)
    after, _ = view(new, tip_of)

    def rejoined(j: Array) -> tuple[Array, Array, Array]:
        """A sequence on each side of junction j, its height, and its log Hastings ratio."""
        uniform = uniforms(fold(key, j), 2 * n + 1)
        loose = tree.children[j, first(is_moved[tree.children[j]])]
        height = tree.height[j]

        def partners(seen: _View, at: Array) -> Bool[Array, " node"]:
            return stays & (bottom <= at) & (at < top) & (seen.segments.bottom[seen.meeting(loose)] <= at)

        # Either the junction keeps its height, and picks among the branches that it can reach there,
        were = partners(before, height)
        are = partners(after, height)
        kept_partner = jnp.where((were == are).all(), n + j, choose(uniform[0], are))
        kept_ratio = jnp.log(are.sum() / were.sum())

        # or its height and partner are drawn from the coalescent.
        target, arrival = first_arrival(uniform[2:], after.start(loose), after.end)
        drawn, new_log_theta = (x[0] for x in to_height(new, after.tip[loose][None], arrival[None]))
        forward = jnp.log1p(-keep * are.any()) + after.log_chance(loose, arrival, new_log_theta)
        reverse = jnp.log1p(-keep * partners(before, drawn).any()) + before.log_chance(
            loose, before.level[n + j], log_theta[j]
        )

        keeps = (uniform[1] < keep) & are.any()
        pair = jnp.stack([below[loose], below[jnp.where(keeps, kept_partner, target)]])
        return pair, jnp.where(keeps, height, drawn), jnp.where(keeps, kept_ratio, reverse - forward)

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        waiting, joins, heights, log_hastings = carry
        j = first(waiting)
        pair, height, log_ratio = rejoined(j)
        joins = jnp.where((jnp.arange(n - 1) == j)[:, None], pair[None, :], joins)
        return put(waiting, j, False), joins, put(heights, j, height), log_hastings + log_ratio

    # Visit each junction once. The tree is then built anew from the pairs of sequences that its nodes join.
    junctions = tree.real & (is_moved[tree.children[:, 0]] != is_moved[tree.children[:, 1]])
    start: tuple[Array, ...] = below[tree.children], tree.height, jnp.zeros(())
    if at_once:
        joins, heights, log_ratios = select(junctions, jax.vmap(rejoined)(jnp.arange(n - 1)), start)
        log_hastings = log_ratios.sum()
    else:
        _, joins, heights, log_hastings = jax.lax.while_loop(lambda carry: carry[0].any(), step, (junctions, *start))
    return from_joins(tree._replace(height=heights, tip_of=tip_of), joins), log_hastings


def _respond(
    turn: Turn, keeps_heights: Array, state: State, proposal: Proposal, new: Segments
) -> tuple[GeneTree, Array]:
    count = len(turn.model.spec.loci)
    old = turn.model.segments(state.topology, state.sites)
    keep = keeps_heights * (1 - FRESH_JUNCTIONS / count)
    own = turn.locus_keys(), state.genes, proposal.tip_of, proposal.moved
    walks = turn.model.plan.one_kernel
    return over_loci(walks, reattach if walks else partial(reattach, at_once=True), (old, new, keep), own)


REATTACH = Part(_respond, Input.GENE_TREES, True, rewires=True)
REDRAW = REATTACH._replace(settings=False)
