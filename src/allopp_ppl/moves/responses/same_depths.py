"""Where lineages have rates, each coalescence keeps its distance in substitutions from the species root, and takes the height that
goes with it. The Jacobian is the old rate there over the new."""

import jax.numpy as jnp
from jaxtyping import Array

from allopp_ppl.model.terms.term import Input
from allopp_ppl.moves.move import Part, Turn
from allopp_ppl.moves.proposal import Proposal
from allopp_ppl.moves.state import State
from allopp_ppl.trees.arrays import once, over_loci
from allopp_ppl.trees.gene_tree import GeneTree
from allopp_ppl.trees.segments import Segments, ascend, ascend_at_once, depth_in


def _respond(turn: Turn, _: tuple, state: State, proposal: Proposal, new: Segments) -> tuple[GeneTree, Array]:
    """For proposals that keep the topology and the assignment."""
    model = turn.model
    genes = state.genes
    root = model.spec.taxa.nodes - 1
    old = model.segments(state.topology, state.sites)
    assert old.rate is not None and new.rate is not None and new.offset is not None
    before, meeting, *_rest = model.place(old, genes)
    depth = jnp.where(genes.real, depth_in(old, before, genes.height) + new.bottom[root] - old.bottom[root], 0.0)
    ends = depth_in(new, jnp.arange(len(new.top)), new.top)
    if model.plan.one_kernel:
        after = over_loci(True, _ascend, (new, ends), (meeting, depth))
    else:
        after = ascend_at_once(new, meeting, depth, ends)
    height = jnp.where(genes.real, (depth - new.offset[after]) / new.rate[after], 1.0)
    log_jacobian = jnp.where(genes.real, jnp.log(old.rate)[before] - jnp.log(new.rate)[after], 0.0).sum(1)
    return genes._replace(height=once(height)), log_jacobian


def _ascend(segments: Segments, ends: Array, start: Array, depth: Array) -> Array:
    return ascend(segments, start, depth, ends)


SAME_DEPTHS = Part(_respond, Input.GENE_TREES)
