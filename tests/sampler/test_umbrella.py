"""What warm-up learns of the rarer numbers of hybridizations."""

import numpy as np

from allopp_ppl.moves.chain import Chain, Tuning, Umbrella
from allopp_ppl.sampler import umbrella


def after_warmup(numbers):
    learned = Umbrella(*np.zeros((4, 3)))
    for sweep, (before, after) in enumerate(zip([numbers[0], *numbers], numbers, strict=False)):
        learned = umbrella.learned(learned, before, after, sweep, sweep + 1 == len(numbers))
    tuning = Tuning(*[None] * len(Tuning._fields))._replace(umbrella=learned)
    return Chain(*[None] * len(Chain._fields))._replace(sweeps=len(numbers), tuning=tuning)


def weights(chains):
    return np.exp([chain.tuning.umbrella.log_weight[1:] for chain in chains])


def test_a_chain_that_missed_a_rare_number_gets_its_weight_from_the_others(x64):
    chains = [after_warmup([1] * 120), after_warmup(([1] * 16 + [2] * 4) * 6)]
    assert weights(chains)[0].tolist() == [1, 1]
    common, rare = weights(umbrella.pooled(chains)).T
    assert (common == 1).all() and (rare > 3).all()


def test_a_number_that_one_chain_never_left_gets_no_weight(x64):
    chains = [after_warmup(([1] * 16 + [2] * 4) * 6), after_warmup([2] * 120)]
    assert weights(chains)[0, 1] > 1 and (weights(umbrella.pooled(chains)) == 1).all()
