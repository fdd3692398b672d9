"""Carry a gene tree along with any change to the species history or the assignment: a rubber band (Rannala & Yang
2003) that stretches in coalescent units.

Each coalescence keeps its *wait*: the levels by which it lies above the lowest place where it could be, which is the
latest of its two children and the meeting of their populations. The topology is kept and the result always fits. The
Jacobian, θ'(t')/θ(t) for each coalescence, cancels the 1/θ of the density.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from allopp_ppl.moves.move import Part, Turn
from allopp_ppl.moves.proposal import Proposal
from allopp_ppl.moves.state import State
from allopp_ppl.trees.arrays import over_loci
from allopp_ppl.trees.gene_tree import GeneTree, representatives, sort_by_height
from allopp_ppl.trees.segments import Segments, to_height, to_level


def carry(
    old: Segments, new: Segments, tree: GeneTree, tip_of: Int[Array, " sequence"]
) -> tuple[GeneTree, Float[Array, ""]]:
    n = tree.capacity
    left, right = representatives(tree)[tree.children].T

    def meeting(segments: Segments, tips: Array) -> Array:
        return segments.level[segments.ancestor[tips[left], tips[right]]]

    inner, log_theta = to_level(old, tree.tip_of[left], tree.height)
    level = jnp.concatenate([old.tip_level[tree.tip_of], inner])
    wait = inner - jnp.maximum(level[tree.children].max(1), meeting(old, tree.tip_of))
    floor = meeting(new, tip_of)

    def step(j: Array, level: Array) -> Array:
        value = wait[j] + jnp.maximum(level[tree.children[j]].max(), floor[j])
        return jax.lax.dynamic_update_index_in_dim(level, value, n + j, 0)

    level = jax.lax.fori_loop(0, n - 1, step, jnp.concatenate([new.tip_level[tip_of], inner]))
    height, new_log_theta = to_height(new, tip_of[left], level[n:])
    carried = tree._replace(height=jnp.where(tree.real, height, 1.0), tip_of=tip_of)
    return sort_by_height(carried), jnp.where(tree.real, new_log_theta - log_theta, 0.0).sum()


def _respond(turn: Turn, _: tuple, state: State, proposal: Proposal, new: Segments) -> tuple[GeneTree, Array]:
    old = turn.model.segments(state.topology, state.sites)
    return over_loci(turn.model.execution.one_kernel, carry, (old, new), (state.genes, proposal.tip_of))


CARRY = Part(_respond)
