"""The cost of one gene-tree move at one locus, by the number of sequences.

usage: python benchmarks/gene_move.py [SEQUENCES ...]

Each size has 20 loci of 500 sites, from four individuals in each species of a random tree. The plain way prunes the whole tree.
"""

import sys
import timeit
from functools import partial

import jax
import numpy as np
import numpyro.distributions as dist

import allopp_ppl as allopp
from allopp_ppl.configuration.choice import choose_model
from allopp_ppl.moves.catalogue import MOVES
from allopp_ppl.moves.move import Turn
from allopp_ppl.plan.turns import Effort
from allopp_ppl.runs.compiled import compile_once
from allopp_ppl.runs.engine import Engine
from allopp_ppl.settings import Settings

LOCI, CUTS = 20, 48


def cuts(model, loci, chain, effort):
    move = MOVES["recoalesce"]
    turn = Turn(chain.seed, model, loci, loci, effort, {0: move}, np.array(0), np.array(False))
    chain, tally = turn.call(lambda move: move.kernel, chain)
    return chain.state.terms["likelihood"].sum(), tally.accepted / tally.tried


def microseconds(sequences: int) -> float:
    priors = allopp.Priors(
        eta=dist.LogNormal(-6.5, 0.01), lambda_=dist.LogNormal(4.0, 0.01), clock_rate=dist.LogNormal(0, 0.1)
    )
    settings = Settings(model="mul")
    design = {"ploidies": [2] * (sequences // 4), "individuals": 4, "loci": LOCI}
    data = allopp.simulate("prior", model="mul", priors=priors, seed=1, **design).data
    engine = Engine(choose_model(data, settings, priors), data, settings)
    arguments, times = (engine.loci, engine.start(1, 1)[0], Effort(*np.full(4, CUTS))), []
    with jax.enable_x64(True):
        for model in (engine.model.planned(cuts_by_path=False), engine.model):
            compiled = partial(
                compile_once(partial(cuts, model), arguments, None, engine.devices), *jax.device_put(arguments)
            )
            times.append(
                1e6
                * min(timeit.repeat(lambda f=compiled: jax.block_until_ready(f()), number=1, repeat=20))
                / LOCI
                / CUTS
            )
            print("  log likelihood {:.0f}, acceptance {:.2f}".format(*compiled()))
    print(f"{sequences} sequences: {times[1]:.1f} µs, and {times[0]:.1f} µs the plain way")
    return times[1]


if __name__ == "__main__":
    costs = [microseconds(int(size)) for size in sys.argv[1:] or (16, 64)]
    print(f"The last costs {costs[-1] / costs[0]:.1f} times the first.")
