"""One chain on one core and on two: its speed, and its posterior.

usage: python benchmarks/sharding.py [LOCI] [DRAWS] [DIPLOIDS] [TETRAPLOIDS] [WARMUP]

The data are simulated, with one origin for each tetraploid. The times are those of warm-up and sampling. Both runs have one
seed, so they do the same work and give the same draws until a rounding error decides a move.
"""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np
from data_sets import genus_priors
from processes import ALLOPP, measure

import allopp_ppl as allopp
from allopp_ppl.claims.precision import ess_and_r_hat


def main(loci: int = 300, draws: int = 200, diploids: int = 8, tetraploids: int = 2, warmup: int = 140) -> None:
    cores, results, sweep_seconds = sorted(os.sched_getaffinity(0)), [], []
    with tempfile.TemporaryDirectory() as scratch:
        data, ploidies = Path(scratch, "data"), [2] * diploids + [4] * tetraploids
        design = {"ploidies": ploidies, "hybridizations": tetraploids, "loci": loci}
        allopp.simulate("prior", data, priors=genus_priors(), sites=(400, 1000), strays="off", seed=1, **design)
        for count in (1, 2):
            out, only = Path(scratch, str(count)), ",".join(map(str, cores[:count]))
            flags = ["--chains", 1, "--warmup", warmup, "--draws", draws, "--seed", 1, "--no-predictive"]
            measure("taskset", "-c", only, *ALLOPP, "run", data, "--out", out, *flags)
            results.append(allopp.load_result(out))
            seconds = results[-1].to_dict()["seconds"]
            sweep_seconds.append((seconds["warmup"] + seconds["sampling"]) / (warmup + draws))
            print(f"{count} of the cores: {1000 * sweep_seconds[-1]:.0f} ms a sweep; seconds: {seconds}", flush=True)
    print(f"Two cores are {sweep_seconds[0] / sweep_seconds[1]:.2f} times as fast as one.")
    for name in ("root_height", "eta", "lambda"):
        pair = [np.log(result.idata["posterior"][name].values) for result in results]
        error = np.hypot(*(series.std() / ess_and_r_hat(series)[0] ** 0.5 for series in pair))
        apart, most = (pair[1].mean() - pair[0].mean()) / error, abs(pair[1] - pair[0]).max()
        print(f"log {name} differs by {apart:.1f} standard errors, and by at most {most:.1g} in any draw")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
