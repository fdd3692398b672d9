"""How a sweep's time, the memory and the mixing change with the loci, on scenario A3 with one individual a species.

usage: python benchmarks/scaling.py [--costs 100 300 1000] [--mixing 10 100 1000] [--work FOLDER]

With the same --work as many_loci.py, its run of 1,000 loci is used again.
"""

import argparse
import json
import tempfile
from pathlib import Path

import pandas as pd
from processes import ALLOPP, measure

import allopp_ppl as allopp

SWEEPS = 100
STATISTICS = ["root_height", "mul_tree_length", "hybridization_height", "zeta", "likelihood"]


def data_folder(loci: int, work: Path) -> Path:
    if not (folder := work / f"loci-{loci}").exists():
        allopp.simulate("A3", folder, loci=loci, seed=1)
    return folder


def costs(loci: int, work: Path) -> dict[str, float]:
    command = [*ALLOPP, "run", data_folder(loci, work), "--out", work / "short", "--overwrite", "--seed", 1]
    command += ["--warmup", 0, "--no-predictive"]
    measure(*command, "--draws", 10)  # fills the compile cache
    cost = measure(*command, "--draws", SWEEPS)
    seconds = json.loads((work / "short" / "summary.json").read_text())["seconds"]
    milliseconds = 1000 * seconds["sampling"] / SWEEPS
    return {"ms a sweep": milliseconds, "ms a sweep and locus": milliseconds / loci, "peak GB": cost.gigabytes}


def mixing(loci: int, work: Path) -> dict[str, float]:
    if not (out := work / f"loci-{loci}-run").exists():
        measure(*ALLOPP, "run", data_folder(loci, work), "--out", out, "--seed", 1, "--max-time", 3600)
    summary = json.loads((out / "summary.json").read_text())
    sweeps = summary["sweeps"]["sampling"] * summary["settings"]["chains"]
    return {name: 1000 * summary["statistics"][name]["ess"] / sweeps for name in STATISTICS}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--costs", type=int, nargs="*", default=[100, 300, 1000])
    parser.add_argument("--mixing", type=int, nargs="*", default=[10, 100, 1000])
    with tempfile.TemporaryDirectory() as scratch:
        parser.add_argument("--work", type=Path, default=Path(scratch), help="keep the data and the runs here")
        given = parser.parse_args()
        print(pd.DataFrame({loci: costs(loci, given.work) for loci in given.costs}).round(3).to_string(), flush=True)
        print("ESS in 1,000 sweeps")
        print(pd.DataFrame({loci: mixing(loci, given.work) for loci in given.mixing}).round(1).to_string())
