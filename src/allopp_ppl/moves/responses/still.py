"""No response: the gene trees stay as they are, and must fit as they are."""

import jax.numpy as jnp
from jaxtyping import Array

from allopp_ppl.model.terms.term import Input
from allopp_ppl.moves.move import Part, Turn
from allopp_ppl.moves.proposal import Proposal
from allopp_ppl.moves.state import State
from allopp_ppl.trees.gene_tree import GeneTree
from allopp_ppl.trees.segments import Segments


def _respond(turn: Turn, _: tuple, state: State, proposal: Proposal, new: Segments) -> tuple[GeneTree, Array]:
    return state.genes._replace(tip_of=proposal.tip_of), jnp.zeros(len(proposal.tip_of))


STILL = Part(_respond, Input.NOTHING)
