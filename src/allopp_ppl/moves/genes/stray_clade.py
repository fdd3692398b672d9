"""Swap two sources throughout a clade of a gene tree: a sequence reassignment of several at once.

Where sequences of two species are too alike, either side may be the strays. No change of a single sequence leads from the one
reading to the other. The clade and the two sources follow from the tree's topology and the table alone, so the move is symmetric.

Alike copies of several individuals can also hold one another in the wrong subgenome, where some of them are surplus. So a clade
that is all in one subgenome may pass to another, and join the rest anew.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from allopp_ppl.model.terms.term import Input
from allopp_ppl.moves.chain import Chain
from allopp_ppl.moves.chance import index_below, other_index_below
from allopp_ppl.moves.genes.suspects import Suspects, suspects_of
from allopp_ppl.moves.move import Move, Part, Turn
from allopp_ppl.moves.proposal import Proposal, unchanged
from allopp_ppl.moves.responses.carry import CARRY
from allopp_ppl.moves.responses.reattach import REDRAW
from allopp_ppl.moves.responses.respond import METROPOLIS_HASTINGS
from allopp_ppl.moves.responses.still import STILL
from allopp_ppl.trees.arrays import ancestry, choose, descendants, first
from allopp_ppl.trees.gene_tree import GeneTree, parents
from allopp_ppl.trees.taxa import Taxa


def _swap(taxa: Taxa, suspects: Suspects, tree: GeneTree, uniform: Array) -> Int[Array, " sequence"]:
    one = choose(uniform[0], suspects.weight)
    under = ancestry(parents(tree))[: tree.capacity]
    foreign = under & (suspects.species != suspects.species[one])[:, None]
    mixed = under[one] & foreign.any(0)
    clade = under[:, choose(uniform[1], mixed / jnp.maximum(under.sum(0), 1.0))]
    species = suspects.species[
        jnp.stack([one, choose(uniform[2], clade & (suspects.species != suspects.species[one]))])
    ]
    x, y = jnp.asarray(taxa.first_tip)[species] + index_below(uniform[3:], jnp.asarray(taxa.subgenomes)[species])
    swapped = jnp.where(tree.tip_of == x, y, jnp.where(tree.tip_of == y, x, tree.tip_of))
    return jnp.where(clade & mixed.any() & tree.real_sequence, swapped, tree.tip_of)


def swap(turn: Turn, _: tuple, chain: Chain) -> Proposal:
    genes = chain.state.genes
    propose = partial(_swap, turn.model.spec.taxa)
    tip_of = jax.vmap(propose)(suspects_of(turn, chain), genes, turn.locus_uniforms(5))
    return unchanged(chain.state)._replace(tip_of=tip_of, moved=tip_of != genes.tip_of)


def _to_other_subgenome(taxa: Taxa, tree: GeneTree, uniform: Array) -> Int[Array, " sequence"]:
    """Any coalescence but the root. It is still one after the clade has joined the rest again."""
    node = tree.capacity + index_below(uniform[0], tree.size - 2)
    clade = descendants(parents(tree), node)[: tree.capacity]
    tip = tree.tip_of[first(clade)]
    species = jnp.asarray(taxa.species_of_tip)[jnp.minimum(tip, taxa.tips - 1)]
    start = jnp.asarray(taxa.first_tip)[species]
    count = jnp.asarray(taxa.subgenomes)[species]
    other = start + other_index_below(uniform[1], count, tip - start)
    is_pure = (~clade | (tree.tip_of == tip)).all() & (tip < taxa.tips) & (tree.size > 2)
    return jnp.where(clade & is_pure, other, tree.tip_of)


def pass_on(turn: Turn, _: tuple, chain: Chain) -> Proposal:
    genes = chain.state.genes
    tip_of = jax.vmap(partial(_to_other_subgenome, turn.model.spec.taxa))(genes, turn.locus_uniforms(2))
    return unchanged(chain.state)._replace(tip_of=tip_of, moved=tip_of != genes.tip_of)


MOVES = [
    Move("stray clade", METROPOLIS_HASTINGS, Part(swap, Input.ASSIGNMENT), response=STILL),
    Move("stray clade, carry", METROPOLIS_HASTINGS, Part(swap, Input.ASSIGNMENT), response=CARRY),
    Move("stray clade, redraw", METROPOLIS_HASTINGS, Part(pass_on, Input.ASSIGNMENT), response=REDRAW),
]
