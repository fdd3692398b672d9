"""Two sequences that have swapped subgenomes swap their places in the gene tree too: a tip exchange."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from allopp_ppl.model.terms.term import Input
from allopp_ppl.moves.move import Part, Turn
from allopp_ppl.moves.proposal import Proposal
from allopp_ppl.moves.state import State
from allopp_ppl.trees.arrays import first
from allopp_ppl.trees.gene_tree import GeneTree
from allopp_ppl.trees.segments import Segments


def trade_places(
    tree: GeneTree, individual: Array, tip_of: Array, moved: Bool[Array, " sequence"]
) -> tuple[GeneTree, Array]:
    """The coalescent stays the same, and the likelihood decides. With alleles the pairs could be ambiguous, and then the move is void."""
    n = tree.capacity
    takes_over = (
        (individual[:, None] == individual[None, :]) & (tree.tip_of[:, None] == tip_of[None, :]) & moved[:, None]
    )
    takes_over &= moved[None, :]
    clear = (takes_over.sum(0) <= 1).all() & (takes_over.sum(1) <= 1).all()
    new_name = jnp.concatenate(
        [jnp.where(takes_over.any(1), first(takes_over), jnp.arange(n)), jnp.arange(n, 2 * n - 1)]
    )
    children = jnp.where(tree.real[:, None] & clear, new_name[tree.children], tree.children)
    return tree._replace(children=children, tip_of=tip_of), jnp.where(clear, 0.0, -jnp.inf)


def _respond(turn: Turn, _: tuple, state: State, proposal: Proposal, new: Segments) -> tuple[GeneTree, Array]:
    return jax.vmap(trade_places)(state.genes, turn.loci.individual, proposal.tip_of, proposal.moved)


TRADE = Part(_respond, Input.GENE_TREES, rewires=True)
