"""Which sequences the moves on strays try most: those whose distances are odd, and those that were strays during warm-up."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from allopp_ppl.moves.chain import Chain
from allopp_ppl.moves.move import Turn

DOUBTFUL = 0.1  # a sequence that was a stray in this share of warm-up gains the whole weight, and others less
DOUBTFUL_WEIGHT = 800.0


class Suspects(NamedTuple):
    species: Int[Array, "*locus sequence"]
    individual: Int[Array, "*locus sequence"]
    weight: Float[Array, "*locus sequence"]
    neighbour: Int[Array, "*locus sequence"]


def suspects_of(turn: Turn, chain: Chain) -> Suspects:
    tuning = chain.tuning
    weight = tuning.suspicion + DOUBTFUL_WEIGHT * jnp.minimum(tuning.strayed / DOUBTFUL, 1.0)
    weight, neighbour = turn.model.shards.own((weight, tuning.neighbour))
    return Suspects(turn.loci.species, turn.loci.individual, weight * chain.state.genes.real_sequence, neighbour)
