"""Leave out one family of moves at a time, and measure the smallest ESS a second on a panel of simulated data.

usage: python benchmarks/ablation.py [--data NAME ...] [--length X] [--seeds N ...] [--families PATTERN ...]

Two chains warm up once with all the moves, and every run goes on from there, so that the runs differ in nothing but the family.
The ESS is the stopping rule's, over every figure of the answer, and the seconds are those of one core. A cell is the ratio to
the whole sampler, which is measured three times: below 1, the family pays. A pattern is a regular expression over moves' names.
"""

import argparse
import re
import time
from dataclasses import replace

import numpy as np
import numpyro.distributions as dist
import pandas as pd

import allopp_ppl as allopp
from allopp_ppl.claims.histories import Histories
from allopp_ppl.configuration.choice import choose_model
from allopp_ppl.moves.chain import Chain
from allopp_ppl.runs import convergence
from allopp_ppl.runs.engine import Engine
from allopp_ppl.sampler.schedule import schedule_of
from allopp_ppl.settings import Settings

WARMUP = 440
STRAYS = {"same_subgenome": 0.08, "other_species": 0.02, "paralogue": 0.03}
PANEL = {  # short loci and much incomplete sorting, so that the topology and the assignment are in doubt
    "few loci": {"ploidies": [2, 2, 2, 2, 4, 4, 4], "hybridizations": 2, "loci": 3},
    "many loci": {"ploidies": [2, 2, 2, 4, 4], "hybridizations": 1, "loci": 24, "sites": (200, 1500)},
    "nested": {"ploidies": [2, 2, 2, 4, 6], "hybridizations": 2, "loci": 6, "alleles": True},
    "strays": {"ploidies": [2, 2, 4], "hybridizations": 1, "loci": 20, "missing": 0.2, **STRAYS},
}
SECONDS = {"few loci": 8, "many loci": 25, "nested": 25, "strays": 20}  # of each run: enough for an ESS of about 200
FAMILIES = {
    "HMC": "hmc",
    "glide": "glide",
    "SPR of gene trees in the legs": "recoalesce in legs",
    "NNI of gene trees": "exchange",
    "flips of clades": "flip (gene|species) clade.*",
    "flips with a response": "flip .*, .*",
    "flips of alleles": "flip allele.*",
    "strays, but for their SPR": "stray(?!, redraw).*",
    "walks on one value": "height|theta|hybridization",
    "ridges": "ridge.*",
    "overall scales": "all .*|heights for thetas.*|rescale",
    "origin": "origin",
    "SPR of the species history": "hop.*|slide.*|leap.*",
    "NNI of the species history": "interchange.*|rotate",
    "split and merge": "split .*",
    "birth or death": "birth or death",
}


def engine_for(name: str) -> Engine:
    priors = allopp.Priors(
        eta=dist.LogNormal(-6.3, 0.01), lambda_=dist.LogNormal(4.0, 0.01), clock_rate=dist.LogNormal(0, 0.4)
    )
    data = allopp.simulate("prior", priors=priors, seed=1, **PANEL[name]).data
    # With many loci the number of hybridizations changes too seldom for a short run to measure.
    settings = Settings(hybridizations=1 if name == "many loci" else None)
    return Engine(choose_model(data, settings, allopp.Priors()), data, settings)


def ess_a_second(engine: Engine, warm: list[Chain], turns: dict[str, int], seed: int, seconds: float) -> float:
    model = engine.model
    engine.schedule = schedule_of(replace(engine.plan, turns=turns))
    chains = [chain._replace(seed=chain.seed ^ np.uint64(seed)) for chain in warm]

    began = time.process_time()
    blocks = []
    while (used := time.process_time() - began) < seconds:
        chains, block = engine.advance(chains, WARMUP, 32, 2)
        blocks.append(block)
    draws = {name: np.concatenate([block[name] for block in blocks], 1) for name in convergence.FIELDS if name in block}

    units = convergence.stated_units(1 + draws["site:rate"].sum(-1), "glide" in engine.plan.moves, False)
    histories = Histories(model.spec.taxa, model.species, draws)
    verdict = convergence.judge(convergence.Evidence(histories, convergence.scalars(draws), False, units))
    sweep = 1000 * used / draws["parent"][..., 0].size / 2
    print(f"  {verdict.ess / used:6.2f} a second ({verdict.slowest}), {sweep:.1f} ms a sweep", flush=True)
    return verdict.ess / used


def column(name: str, families: dict[str, str], seeds: list[int], length: float) -> dict[str, float]:
    """Geometric means over the seeds."""
    engine = engine_for(name)
    whole = dict(engine.plan.turns)
    chains = engine.start(1, 2)
    engine.prepare(chains)
    warm, _ = engine.advance(chains, WARMUP, 1, WARMUP)
    seconds = length * SECONDS[name]

    def measured(label: str, turns: dict[str, int], seeds: list[int]) -> np.ndarray:
        print(f"{name}, {label}", flush=True)
        return np.log([ess_a_second(engine, warm, turns, seed, seconds) for seed in seeds])

    base = measured("all moves", whole, [seed + 100 * again for seed in seeds for again in range(3)])
    cells = {
        "all moves, ESS a second": np.exp(base.mean()),
        "relative error of a cell": base.std(ddof=1) / len(seeds) ** 0.5,
    }
    for family, pattern in families.items():
        turns = {move: count for move, count in whole.items() if not re.fullmatch(pattern, move)}
        if turns != whole:
            cells[family] = np.exp(measured(f"without {family}", turns, seeds).mean() - base.mean())
    return cells


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", nargs="+", choices=PANEL, default=list(PANEL))
    parser.add_argument("--length", type=float, default=1.0, help="a factor on the time of each run")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1])
    parser.add_argument("--families", nargs="+", metavar="PATTERN", help="in place of the usual ones")
    given = parser.parse_args()
    families = {pattern: pattern for pattern in given.families} if given.families else FAMILIES
    table = pd.DataFrame({name: column(name, families, given.seeds, given.length) for name in given.data})
    print(table.round(2).to_string(na_rep="-"))
