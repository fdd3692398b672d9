"""What the moves share that give sequences other sources and keep each locus's likelihood."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from allopp_ppl.model.strays import at_home, log_assignment
from allopp_ppl.moves import state as metropolis
from allopp_ppl.moves.move import Turn
from allopp_ppl.moves.state import State, Tally
from allopp_ppl.trees.arrays import once, select
from allopp_ppl.trees.gene_tree import GeneTree
from allopp_ppl.trees.segments import Segments
from allopp_ppl.trees.taxa import Taxa

AT_HOME = 0.6  # of the new sources; the rest are any tip


def tip_chances(taxa: Taxa, species: Int[Array, " sequence"]) -> Float[Array, "sequence tip"]:
    home = at_home(taxa, species[:, None], jnp.arange(taxa.tips)[None, :])
    return once(AT_HOME * home / home.sum(1, keepdims=True) + (1 - AT_HOME) / taxa.tips)


def decide_rereading(
    turn: Turn,
    state: State,
    segments: Segments,
    genes: GeneTree,
    uniform: Float[Array, " locus"],
    log_hastings: Float[Array, " locus"],
    log_prior_ratio: Float[Array, " locus"] | float = 0.0,
) -> tuple[State, Bool[Array, " locus"], Tally]:
    model = turn.model
    coalescent = model.log_coalescent(segments, genes)
    assignment = log_assignment(model.spec, state.sites, turn.loci, genes)
    change = coalescent - state.log_coalescent + assignment - state.log_assignment
    change = jnp.where(log_hastings > -jnp.inf, change + log_prior_ratio, -jnp.inf)
    accepted, tally = metropolis.decide(uniform, change, log_hastings)
    genes, coalescent, assignment = select(
        accepted, (genes, coalescent, assignment), (state.genes, state.log_coalescent, state.log_assignment)
    )
    state = state._replace(genes=genes, log_coalescent=coalescent, log_assignment=assignment)
    return state, accepted, model.shards.total(tally)
