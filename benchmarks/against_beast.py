"""The smallest ESS for each CPU second, of BEAST and then of allopp-ppl, on one data set.

usage: python benchmarks/against_beast.py DATA [--reference-locus NAME] [--steps N]

Both sample AlloppNET with one hybridization and the events prior. BEAST needs Debian's beast-mcmc and libhmsbeagle-java.
"""

import argparse
import re
import tempfile
from pathlib import Path

import dendropy
import numpy as np
import pandas as pd
import run_beast
from processes import ALLOPP, measure

BEAST_ESS = 50  # less cannot be estimated


def geyer_ess(series: np.ndarray) -> float:
    """By the initial monotone sequence."""
    centred, n = np.asarray(series) - np.mean(series), len(series)
    covariance = np.fft.irfft(np.abs(np.fft.rfft(centred, 2 * n)) ** 2)[:n]
    pairs = covariance[: n - n % 2].reshape(-1, 2).sum(1) / covariance[0]
    return n / (2 * np.minimum.accumulate(pairs).clip(0).sum() - 1)


def beast_statistics(folder: Path) -> pd.DataFrame:
    log = pd.read_csv(folder / "trace.log", sep="\t", comment="#")
    lines = [line for line in (folder / "multrees.nex").read_text().splitlines() if line.startswith("tree ")]
    trees = [
        dendropy.Tree.get(data=re.sub(r"\[.*?\]", "", line.partition(" = ")[2]), schema="newick") for line in lines
    ]
    thetas = log.filter(regex=r"^(tipPop\d+|rootPop\d+|hybridPop1?)$")
    table = {
        "root_height": [tree.max_distance_from_root() for tree in trees],
        "mul_tree_length": [tree.length() for tree in trees],
        "hybridization_height": [float(re.search(r"hybhgt=([\d.E-]+)", line)[1]) for line in lines],
        "log_eta": np.log(log["eta"]),
        "log_lambda": np.log(log["lambda"]),
        "zeta": np.log(thetas).mean(axis=1),
        "kappa_locus1": log["kappa1"],
        "gene_root_height_locus1": log["root1"],
        "rate_locus2": log["rate2"],
        "log_likelihood": log["likelihood"],
    }
    return pd.DataFrame(table)[len(log) // 10 :]


def our_statistics(path: Path, reference: str | None) -> pd.DataFrame:
    log = pd.read_csv(path, sep="\t")
    loci = [name.removeprefix("rate.") for name in log if name.startswith("rate.")]
    first, second = sorted(loci, key=lambda name: name != reference)[:2]
    return log[["root_height", "mul_tree_length", "hybridization_height", "zeta"]].assign(
        log_eta=np.log(log["eta"]),
        log_lambda=np.log(log["lambda"]),
        kappa_locus1=log[f"kappa.{first}"],
        gene_root_height_locus1=log[f"gene_root_height.{first}"],
        rate_locus2=log[f"rate.{second}"],
        log_likelihood=log["likelihood"],
    )


def main(data: Path, reference_locus: str | None, steps: int, work: Path) -> None:
    rows, alignments = run_beast.read_data(data, reference_locus)
    while True:
        run_beast.run(run_beast.beast_xml(rows, alignments, "net", steps, max(1, steps // 5000)), work / "beast", 1)
        theirs = beast_statistics(work / "beast").apply(geyer_ess)
        if theirs.min() >= BEAST_ESS:
            break
        steps = int(round(steps * 1.5 * BEAST_ESS / theirs.min(), -4))
    their_seconds = float((work / "beast" / "seconds.txt").read_text())

    command = [*ALLOPP, "run", data, "--out", work / "ours", "--overwrite", "--ignore-unlisted", "--seed", 1]
    command += [
        "--network-prior",
        "events",
        "--hybridizations",
        1,
        *["--reference-locus", reference_locus] * bool(reference_locus),
    ]
    measure(*command, "--max-time", 0)  # fills the compile cache
    cost = measure(*command, "--target-ess", 2000, "--max-time", 900)
    ours = sum(our_statistics(path, reference_locus).apply(geyer_ess) for path in (work / "ours").glob("chain-*.log"))

    print(pd.DataFrame({"ESS of BEAST": theirs, "ESS of allopp-ppl": ours}).round().to_string())
    for name, ess, seconds in (
        (f"BEAST ({steps:,} steps)", theirs, their_seconds),
        ("allopp-ppl", ours, cost.cpu_seconds),
    ):
        print(
            f"{name}: {ess.min():.0f} ({ess.idxmin()}) in {seconds:.0f} CPU seconds, {ess.min() / seconds:.3g} a second"
        )
    print(f"{data.name}: {ours.min() / cost.cpu_seconds / (theirs.min() / their_seconds):.1f} times BEAST")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--reference-locus")
    parser.add_argument(
        "--steps", type=int, default=1_500_000, help="BEAST's first try; it runs again, longer, if need be"
    )
    with tempfile.TemporaryDirectory() as scratch:
        main(**vars(parser.parse_args()), work=Path(scratch))
