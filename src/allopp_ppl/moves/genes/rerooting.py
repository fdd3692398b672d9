"""What the moves share that slide a gene tree's root along its branch, and give its outgroup another source.

The unrooted tree stays the same in substitutions, and with it the likelihood.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from allopp_ppl.model.strays import at_home
from allopp_ppl.moves import state as metropolis
from allopp_ppl.moves.move import Turn
from allopp_ppl.moves.state import State, Tally, evaluate, log_ratios, select_loci
from allopp_ppl.trees.arrays import once
from allopp_ppl.trees.taxa import Taxa

AT_HOME = 0.6  # of the new sources; the rest are any tip


def tip_chances(taxa: Taxa, species: Int[Array, " sequence"]) -> Float[Array, "sequence tip"]:
    home = at_home(taxa, species[:, None], jnp.arange(taxa.tips)[None, :])
    return once(AT_HOME * home / home.sum(1, keepdims=True) + (1 - AT_HOME) / taxa.tips)


def decide_rerooting(
    turn: Turn,
    state: State,
    proposed: State,
    uniform: Float[Array, " locus"],
    log_hastings: Float[Array, " locus"],
    log_prior_ratio: Float[Array, " locus"] | float = 0.0,
    keeps_likelihood: bool = True,
) -> tuple[State, Bool[Array, " locus"], Tally]:
    """Locus by locus. The sites, and the terms above the gene trees, stay those of `state`."""
    model = turn.model
    current = [term for term in model.terms if not term.by_locus] + [model.likelihood] * keeps_likelihood
    proposed = evaluate(model, turn.loci, proposed, turn.changes, current)
    change = log_ratios(proposed.terms, state.terms)[1] + log_prior_ratio
    accepted, tally = metropolis.decide(uniform, jnp.where(log_hastings > -jnp.inf, change, -jnp.inf), log_hastings)
    return select_loci(accepted, proposed, state), accepted, model.shards.total(tally)
