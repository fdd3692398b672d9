"""Whether BEAST recovers the true topology in the same replicates of a study as allopp-ppl.

usage: python benchmarks/recovery_against_beast.py ANALYSES_TSV SCENARIO LOCI INDIVIDUALS [--work FOLDER]

The cell's data sets are simulated again from their seeds. BEAST 1.10 lacks the paper's birth-death prior, so both programs
sample AlloppNET with the events prior and the default hyperpriors. BEAST needs Debian's beast-mcmc and libhmsbeagle-java.
"""

import argparse
import os
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dendropy
import pandas as pd
import run_beast

import allopp_ppl as allopp

BEAST_STEPS, BEAST_DRAWS, BURN_IN = 1_500_000, 1500, 501  # as in the paper


def topology(node: dendropy.Node) -> str:
    """As allopp-ppl writes it. BEAST puts the subgenome's number after the species' name."""
    if node.is_leaf():
        return node.taxon.label.rstrip("0123456789")
    return f"({','.join(sorted(map(topology, node.child_nodes())))})"


def beast_topologies(folder: Path) -> pd.Series:
    if not (folder / "beast" / "seconds.txt").exists():
        rows, alignments = run_beast.read_data(folder / "data", None)
        xml = run_beast.beast_xml(rows, alignments, "net", BEAST_STEPS, BEAST_STEPS // BEAST_DRAWS)
        run_beast.run(xml, folder / "beast", seed=1)
    trees = dendropy.TreeList.get(path=folder / "beast" / "multrees.nex", schema="nexus")
    return pd.Series([topology(tree.seed_node) for tree in trees[BURN_IN:]]).value_counts(normalize=True)


def our_topologies(folder: Path) -> pd.Series:
    result = allopp.run(allopp.load(folder / "data"), network_prior="events", seed=1, predictive=False, progress=False)
    return result.topologies().set_index("topology")["probability"]


def main(analyses: Path, scenario: str, loci: int, individuals: int, work: Path) -> None:
    cell = pd.read_csv(analyses, sep="\t").query(
        "model == 'net' and scenario == @scenario and loci == @loci and individuals == @individuals"
    )
    truths = {}
    for row in cell.to_dict("records"):
        design = {name: row[name] for name in ("loci", "individuals", "theta", "sites", "missing", "seed")}
        simulation, folder = allopp.simulate(scenario, **design), work / str(row["seed"])
        if not folder.exists():
            simulation.write(folder / "data")
        truths[folder] = simulation.truth["topology"]

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        programs = {"BEAST": list(pool.map(beast_topologies, truths))}
    programs["allopp-ppl"] = list(map(our_topologies, truths))

    best = pd.DataFrame({name: [shares.idxmax() for shares in runs] for name, runs in programs.items()})
    of_truth = pd.DataFrame(
        {
            name: [shares.get(truth, 0.0) for shares, truth in zip(runs, truths.values(), strict=True)]
            for name, runs in programs.items()
        }
    )
    print(pd.concat({"most probable": best, "probability of the truth": of_truth.round(3)}, axis=1).to_string())
    for name in programs:
        print(f"{name}: {(best[name] == list(truths.values())).sum()} strict matches of {len(truths)}")
    gap = (of_truth["BEAST"] - of_truth["allopp-ppl"]).abs()
    print(f"The same topology in {(best['BEAST'] == best['allopp-ppl']).sum()}.")
    print(f"The truth's probability differs by {gap.mean():.3f} on average, and by {gap.max():.3f} at most.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("analyses", type=Path)
    parser.add_argument("scenario")
    parser.add_argument("loci", type=int)
    parser.add_argument("individuals", type=int)
    with tempfile.TemporaryDirectory() as scratch:
        parser.add_argument("--work", type=Path, default=Path(scratch), help="keep BEAST's runs here, and reuse them")
        main(**vars(parser.parse_args()))
