"""The turns of a sweep for a batch of chains, which all make the same move at the same time.

At a branch, or at each trip of a loop of unknown length, the host must wait for a GPU before it can launch anything more. So nothing
here asks whose turn it is. Moves that share all their code form a *block*, which is one loop, and the blocks follow one another.
"""

from collections import defaultdict

import jax
import jax.numpy as jnp
from jaxtyping import Array

from allopp_ppl.data.packing import Loci
from allopp_ppl.model.joint import Model
from allopp_ppl.moves.catalogue import MOVES
from allopp_ppl.moves.chain import Chain
from allopp_ppl.moves.chance import Key, fold
from allopp_ppl.moves.move import Move, Turn
from allopp_ppl.sampler.schedule import Schedule, turns_among
from allopp_ppl.sampler.stretches import drawn_changes, given
from allopp_ppl.trees.arrays import select

Block = dict[int, Move]  # by their places in the catalogue


def blocks_of(model: Model) -> list[Block]:
    """The settings of a kernel or of an edit may choose between branches, so moves that differ in those are kept apart."""
    blocks: dict[tuple, Block] = defaultdict(dict)
    for place, move in enumerate(MOVES.values()):
        if move.name in model.plan.moves and not move.rephases:
            switches = move.kernel.settings, move.edit and move.proposal and move.proposal.settings
            blocks[*(part.function for part in move.parts), *switches][place] = move
    return list(blocks.values())


def in_lockstep(model: Model, loci: Loci, schedule: Schedule, adapting: Array, key: Key, chain: Chain) -> Chain:
    """There is a round for each HMC trajectory, and each has its share of every move's turns, rounded up. If the `schedule` is
    in NumPy, all lengths are known before compiling."""
    rounds = max(model.plan.turns.get("hmc", 1), 1)
    blocks = blocks_of(model)

    def make_block(block: Block, number: Array, completed: Loci, chain: Chain) -> Chain:
        program, count = turns_among(schedule, block)
        each_round = -(-count // rounds)
        own_key = fold(key, min(block))

        def step(index: Array, chain: Chain) -> Chain:
            index += number * each_round
            move = program[index % count] if len(block) > 1 else jnp.asarray(min(block))
            return Turn(fold(own_key, index), model, loci, completed, schedule.effort, block, move, adapting).taken(
                chain
            )

        with jax.named_scope(block[min(block)].name):
            after = jax.lax.fori_loop(0, each_round, step, chain)
        # A batch has no use for a share of a move's turns, but a scout does without strays.
        if block[min(block)].makes_strays:
            return after._replace(state=select(chain.tuning.share[min(block)] > 0, after.state, chain.state))
        return after

    def make_blocks(rewires: bool, number: Array, completed: Loci, chain: Chain) -> Chain:
        for block in blocks:
            if block[min(block)].rewires == rewires:
                chain = make_block(block, number, completed, chain)
        return chain

    def make_round(number: Array, chain: Chain) -> Chain:
        chain = make_blocks(True, number, loci, chain)
        if loci.columns is None:
            return make_blocks(False, number, loci, chain)
        with jax.named_scope("ancestral bases"):
            completed = loci._replace(changes=drawn_changes(fold(key, -1 - number), model, loci, chain.state))
            chain = given(model, completed, chain)
        return given(model, loci, make_blocks(False, number, completed, chain))

    return jax.lax.fori_loop(0, rounds, make_round, chain)
