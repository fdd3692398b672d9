"""Time, memory and answer on whole genera, with the default flags and an empty compile cache.

usage: python benchmarks/genus.py CASE [CASE ...] [--data FOLDER] [--seeds N ...] [--work FOLDER] [--yardstick SECONDS]

The data are in ../shared/data, or made as data_sets.py says. A run stops when it has converged or its time is up.
The times are scaled by the yardstick: this machine's time for a sweep of genus20 under version 0.1.0.
"""

import argparse
import json
import os
import shutil
import tempfile
from pathlib import Path

import dendropy
import numpy as np
from data_sets import FIELD, STORED, folder_of
from processes import ALLOPP, measure

import allopp_ppl as allopp
from allopp_ppl.results.posterior import Posterior
from allopp_ppl.results.summaries.frequencies import classify

YARDSTICK = 0.8  # seconds, on the machine for which the minutes hold
CASES = {  # minutes, flags
    **dict.fromkeys(
        ["wheat", "ghost", "octoploid", "outside", "trio_clean", "trio_allele", "trio_stray", "trio_para"], (5, "")
    ),
    "two_origins": (5, "--hybridizations infer"),
    "silene_hexaploids": (10, "--alleles --ignore-unlisted"),
    "genus20": (10, ""),
    **dict.fromkeys(["hard1", "hard2", "hard3"], (10, "")),
    "polytomy": (10, ""),
    "lygodium": (20, "--ignore-unlisted"),
    "brachypodium": (4, "--ignore-unlisted --samples {data}/brachypodium-trio.tsv"),
    "ferns": (15, ""),
    "alleles50": (30, "--alleles"),
    "genus40": (90, ""),
    **dict.fromkeys([*FIELD, "wheat_consensus"], (10, "")),
    "field_rates": (5, "--outgroup o --substitution hky+g4"),
    "field_plastid": (10, "--plastid plastid"),
    "lygodium_consensus": (25, ""),
    "young_tetraploid": (30, "--alleles"),
    "two_hexaploids": (10, ""),
}


def clades(topology: str) -> set[str]:
    tree = dendropy.Tree.get(
        data=topology + ";", schema="newick", preserve_underscores=True, suppress_leaf_node_taxa=True
    )
    return {",".join(sorted(leaf.label for leaf in node.leaf_iter())) for node in tree.internal_nodes()}


def report(folder: Path, out: Path) -> None:
    result = allopp.load_result(out)
    summary, posterior = result.to_dict(), Posterior(result.idata)
    check, changes = summary["convergence"], np.diff(classify(posterior, False)[1].reshape(posterior.shape))
    print(
        "  " + ", ".join(f"{phase} {seconds:.0f} s" for phase, seconds in summary["seconds"].items()), summary["sweeps"]
    )
    print(f"  ESS {check['ess']:.0f} ({check['slowest']}), R-hat {check['r_hat']}")
    swaps = summary["moves"].get("interchange, carry", {"tried": 0, "acceptance": 0})
    accepted = swaps["tried"] * swaps["acceptance"]
    print(f"  {accepted:.0f} interchanges accepted; {np.count_nonzero(changes)} draws have a new topology")
    print(f"  network fits: {summary['network_fits']}; likely strays: {(result.strays()['probability'] > 0.5).sum()}")
    print(*(f"  {row['statement']}" for row in summary["parents"]), sep="\n")
    for row in summary.get("flows", []):
        print(
            f"  flow {row['from']} > {row['to']}, p = {row['probability']:.2f}, share {row['share']:.2f} {row['hpd95']}"
        )
    print(*(f"  p = {row['probability']:.2f} {row['topology']}" for row in summary["topologies"][:3]), sep="\n")
    if (folder / "truth.json").exists():
        true = json.loads((folder / "truth.json").read_text())["topology"]
        true = clades(true.replace("b", "(b,b)") if folder.name == "two_origins" else true)  # its file gives b one tip
        false = [row["probability"] for row in summary["clades"] if row["clade"] not in true]
        print(f"  the most probable false clade has p = {max(false, default=0):.2f}")


def main(cases: list[str], data: Path, seeds: list[int], work: Path, yardstick: float, flags: str, warm: bool) -> None:
    slowness = yardstick / YARDSTICK
    for case in cases:
        folder, (minutes, own_flags) = folder_of(case, data, work), CASES[case]
        for seed in seeds:
            out, cache = work / f"{case}-{seed}", work / "cache"
            if not warm:
                shutil.rmtree(cache, ignore_errors=True)
            limit = 60 * minutes * slowness
            command = ["run", folder, "--out", out, "--overwrite", "--seed", seed, "--max-time", limit]
            cost = measure(
                *ALLOPP,
                *command,
                *f"{own_flags.format(data=data)} {flags}".split(),
                env={**os.environ, "ALLOPP_CACHE_DIR": str(cache)},
            )
            verdict = "converged" if json.loads((out / "summary.json").read_text())["converged"] else "NOT converged"
            times = f"{cost.seconds:.0f} s ({cost.seconds / slowness:.0f} s scaled)"
            print(f"{case}, seed {seed}: {verdict} in {times} and {cost.gigabytes:.1f} GB", flush=True)
            report(folder, out)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="+", choices=CASES)
    parser.add_argument("--data", type=Path, default=STORED)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1])
    parser.add_argument("--yardstick", type=float, default=YARDSTICK)
    parser.add_argument("--flags", default="", help="further ones of `allopp run`, as in --flags='--device gpu'")
    parser.add_argument("--warm", action="store_true", help="keep the compile cache from one run to the next")
    with tempfile.TemporaryDirectory() as scratch:
        parser.add_argument("--work", type=Path, default=Path(scratch), help="keep the data and the runs here")
        main(**vars(parser.parse_args()))
