"""A sweep has room for the turns of every move, whatever the data."""

from itertools import product

from allopp_ppl.moves.catalogue import MOVES
from allopp_ppl.moves.workload import Workload
from allopp_ppl.sampler.schedule import PROGRAM_LENGTH


def test_all_turns_fit_in_a_program():
    grid = product([1, 2, 6, 19, 20, 100, 10_000], [4, 16, 100, 1000], [50, 500], [3, 25, 200], *[[False, True]] * 3)
    most = max(sum(move.turns(Workload(*measures)) for move in MOVES.values()) for measures in grid)
    assert most <= PROGRAM_LENGTH
