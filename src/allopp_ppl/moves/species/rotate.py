"""Change the order in which three sets of subgenomes came together: NNI on two hybridizations in a row.

A lineage that parts into A and BC, where BC then parts into B and C, comes to part into B and AC, and then into A and C. The
MUL-tree and all heights stay, so the gene trees need not move.
"""

import jax.numpy as jnp
from jaxtyping import Array

from allopp_ppl.model.terms.term import Input
from allopp_ppl.moves.chance import uniforms
from allopp_ppl.moves.move import Part, Turn
from allopp_ppl.moves.responses.still import STILL
from allopp_ppl.moves.species.passages import Mask, insert_hybridization, remove_hybridization
from allopp_ppl.moves.species.rearrange import rearrangement
from allopp_ppl.moves.state import State
from allopp_ppl.trees.arrays import choose
from allopp_ppl.trees.species_tree import History, first_children, has_parent, is_passage
from allopp_ppl.trees.taxa import Taxa


def _upper_legs(taxa: Taxa, history: History) -> Mask:
    return is_passage(taxa) & has_parent(history.up) & (first_children(history.up) >= taxa.nodes)


def rotate(turn: Turn, _: tuple, state: State, history: History) -> tuple[History, Array, Array]:
    taxa = turn.model.spec.taxa
    under = state.topology.under
    up, lineage, height, theta = history[:4]
    candidates = _upper_legs(taxa, history)
    chosen = choose(uniforms(turn.key), candidates)
    middle = under[chosen]
    foot = under[under[chosen]]
    strands = lineage == lineage[foot]
    in_a = strands & (lineage[up] != lineage[middle])
    in_b = strands & ~in_a & (lineage[up[up]] == lineage[chosen])

    bare = remove_hybridization(remove_hybridization(history, lineage == lineage[middle]), strands)
    rotated, passage, _fits = insert_hybridization(taxa, bare, strands, in_b, height[middle], theta[foot])
    is_over = passage[None, :] == jnp.arange(taxa.segments)[:, None]
    rest = (is_over & (strands & ~in_b)[None, :]).any(1)
    over_a = (is_over & in_a[None, :]).any(1)
    rotated, _passage, fits = insert_hybridization(taxa, rotated, rest, over_a, height[chosen], theta[middle])
    back = in_a.sum() / _upper_legs(taxa, rotated).sum()
    forth = in_b.sum() / candidates.sum()
    return rotated, jnp.zeros(taxa.segments, bool), jnp.where(candidates.any() & fits, jnp.log(back / forth), -jnp.inf)


MOVES = [rearrangement("rotate", Part(rotate, Input.HISTORY), STILL, refits_rates=True)]
