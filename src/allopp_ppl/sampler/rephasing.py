"""The first part of a sweep where reads are unphased: the moves that change the haplotypes. The rest takes them for data."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from allopp_ppl.data.packing import Loci
from allopp_ppl.model.joint import Model
from allopp_ppl.model.phases import read_counts
from allopp_ppl.moves.catalogue import MOVES
from allopp_ppl.moves.chain import Chain
from allopp_ppl.moves.chance import Key, fold
from allopp_ppl.moves.move import Turn
from allopp_ppl.moves.phases.choices import draw_choice
from allopp_ppl.moves.phases.rephase import REPHASE
from allopp_ppl.sampler.schedule import Schedule, turns_among
from allopp_ppl.sampler.stretches import given


def with_haplotypes(chain: Chain, haplotypes: Array | None) -> Chain:
    return chain._replace(state=chain.state._replace(haplotypes=haplotypes))


def rephased(model: Model, loci: Loci, schedule: Schedule, adapting: Array, key: Key, chain: Chain) -> Chain:
    """The terms that read the sequences are stale afterwards."""
    moves = {
        place: move for place, move in enumerate(MOVES.values()) if move.rephases and move.name in model.plan.moves
    }
    gibbs = list(MOVES).index(REPHASE.name)
    summed = {place: move for place, move in moves.items() if place != gibbs}
    program, count = turns_among(schedule, summed)

    def offered(number: Array | int, chain: Chain) -> Loci:
        assert loci.reads is not None and chain.state.haplotypes is not None
        choice = draw_choice(fold(key, number), model, loci, chain.state, (number == 0) & (count > 0))
        counts = read_counts(model.shards, loci.reads, chain.state.haplotypes)
        return loci._replace(columns=None, choice=choice, read_counts=counts)

    # The first choice is summed over while the trees move. The first Gibbs step is offered that same choice, and ends the sum.
    if summed:
        first = offered(0, chain)

        def move_trees(index: Array, chain: Chain) -> Chain:
            own = fold(fold(key, -1), index)
            return Turn(own, model, first, first, schedule.effort, summed, program[index], adapting).taken(chain)

        moved = jax.lax.fori_loop(0, count, move_trees, given(model, first, with_haplotypes(chain, None)))
        chain = with_haplotypes(moved, chain.state.haplotypes)

    def draw_phases(number: Array, chain: Chain) -> Chain:
        own = offered(number, chain)
        turn = Turn(
            fold(fold(key, -2), number),
            model,
            own,
            own,
            schedule.effort,
            {gibbs: REPHASE},
            jnp.asarray(gibbs),
            adapting,
        )
        return turn.taken(chain)

    return jax.lax.fori_loop(0, turns_among(schedule, [gibbs])[1] + (count > 0), draw_phases, chain)
