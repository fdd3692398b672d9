"""Swap two sources throughout a clade of a gene tree: a sequence reassignment of several at once.

Where sequences of two species are too alike, either side may be the strays. No change of a single sequence leads from the one
reading to the other. The clade and the two sources follow from the tree's topology and the table alone, so the move is symmetric.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from allopp_ppl.model.terms.term import Input
from allopp_ppl.moves.chain import Chain
from allopp_ppl.moves.chance import index_below
from allopp_ppl.moves.genes.suspects import Suspects, suspects_of
from allopp_ppl.moves.move import Move, Part, Turn
from allopp_ppl.moves.proposal import Proposal, unchanged
from allopp_ppl.moves.responses.carry import CARRY
from allopp_ppl.moves.responses.respond import METROPOLIS_HASTINGS
from allopp_ppl.moves.responses.still import STILL
from allopp_ppl.trees.arrays import ancestry, choose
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


MOVES = [
    Move("stray clade", METROPOLIS_HASTINGS, Part(swap, Input.ASSIGNMENT), response=STILL),
    Move("stray clade, carry", METROPOLIS_HASTINGS, Part(swap, Input.ASSIGNMENT), response=CARRY),
]
