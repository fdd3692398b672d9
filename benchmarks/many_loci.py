"""Time and memory to convergence on hundreds of loci, from an empty compile cache.

usage: python benchmarks/many_loci.py {100,300,1000} [--work FOLDER]

100 is tests/samples/A3_100x2. 300 is like a target-capture study: two diploids and a tetraploid, loci of 150 to 8,000 sites,
most of which lack one homoeolog and some both. 1000 is scenario A3 with one individual a species.
"""

import argparse
import json
import os
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path

import dendropy
import numpy as np
import scaling
from processes import ALLOPP, measure

import allopp_ppl as allopp

MINUTES = {100: 10, 300: 15, 1000: 60}
HOMOEOLOGS = [0.15, 0.65, 0.2]  # the shares of captured loci with none, one and both


def captured() -> allopp.Simulation:
    whole, rng, loci = allopp.simulate("A1", loci=300, sites=(150, 8000), seed=1), np.random.default_rng(1), []
    for locus in whole.data.loci:
        copies = [k for k, sample in enumerate(locus.samples) if sample.species == "z"]
        lost = rng.permutation(copies)[rng.choice(3, p=HOMOEOLOGS) :]
        kept = [k for k in range(len(locus.samples)) if k not in lost]
        samples, sequences = (tuple(each[k] for k in kept) for each in (locus.samples, locus.sequences))
        loci.append(replace(locus, samples=samples, sequences=sequences))
    return replace(whole, data=replace(whole.data, loci=tuple(loci)))


def data_folder(loci: int, work: Path) -> Path:
    if loci == 100:
        return Path(__file__).parents[1] / "tests" / "samples" / "A3_100x2"
    if loci == 1000:
        return scaling.data_folder(loci, work)
    if not (folder := work / "captured").exists():
        captured().write(folder)
    return folder


def clades(newick: str) -> list[list[str]]:
    text = newick.rstrip("; \n") + ";"
    tree = dendropy.Tree.get(data=text, schema="newick", preserve_underscores=True, suppress_leaf_node_taxa=True)
    return sorted(sorted(leaf.label[0] for leaf in node.leaf_iter()) for node in tree.internal_nodes())


def main(loci: int, work: Path) -> None:
    data = data_folder(loci, work)
    out, cache = work / f"{data.name}-run", work / "cache"
    shutil.rmtree(cache, ignore_errors=True)
    command = [*ALLOPP, "run", data, "--out", out, "--overwrite", "--seed", 1, "--max-time", 60 * MINUTES[loci]]
    cost = measure(*command, env={**os.environ, "ALLOPP_CACHE_DIR": str(cache)})
    summary, truth = (json.loads(file.read_text()) for file in (out / "summary.json", data / "truth.json"))
    best = summary["topologies"][0]
    print(f"{loci} loci: {'converged' if summary['converged'] else 'NOT converged'} in {cost.seconds:.0f} s", end=", ")
    print(f"{cost.cpu_seconds:.0f} CPU seconds and {cost.gigabytes:.2f} GB")
    print(", ".join(f"{phase} {seconds:.0f} s" for phase, seconds in summary["seconds"].items()))
    verdict = "the true" if clades(best["topology"]) == clades(truth["mul_tree"]) else "a WRONG"
    print(f"{best['topology']}, {verdict} topology, has p = {best['probability']:.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("loci", type=int, choices=MINUTES)
    with tempfile.TemporaryDirectory() as scratch:
        parser.add_argument("--work", type=Path, default=Path(scratch), help="keep the data and the run here")
        main(**vars(parser.parse_args()))
