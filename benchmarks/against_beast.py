"""The smallest ESS for each CPU second, of BEAST and then of allopp-ppl, on one data set.

usage: python benchmarks/against_beast.py DATA [--reference-locus NAME] [--work FOLDER]

Both sample AlloppNET with one hybridization and the events prior. BEAST needs Debian's beast-mcmc and libhmsbeagle-java.
"""

import argparse
import json
import re
import subprocess
import tempfile
import time
from pathlib import Path

import dendropy
import numpy as np
import pandas as pd
import psutil
import run_beast
from processes import ALLOPP, measure

BEAST_ESS = 50  # less cannot be estimated
LOG_EVERY = 2000  # steps; the slowest statistic takes ten times as many for one effective draw


def geyer_ess(series: np.ndarray) -> float:
    """By the initial monotone sequence."""
    centred, n = np.asarray(series) - np.mean(series), len(series)
    covariance = np.fft.irfft(np.abs(np.fft.rfft(centred, 2 * n)) ** 2)[:n]
    pairs = covariance[: n - n % 2].reshape(-1, 2).sum(1) / covariance[0]
    return n / (2 * np.minimum.accumulate(pairs).clip(0).sum() - 1)


def beast_statistics(folder: Path) -> pd.DataFrame:
    log = pd.read_csv(folder / "trace.log", sep="\t", comment="#")
    lines = [line for line in (folder / "multrees.nex").read_text().splitlines() if line.startswith("tree ")]
    whole = min(len(log), len(lines)) - 1  # BEAST is still writing
    log, lines = log[:whole], lines[:whole]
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


def sample_with_beast(data: Path, reference_locus: str | None, folder: Path) -> dict:
    """Run BEAST until its smallest ESS can be estimated, and for two minutes at least."""
    folder.mkdir(parents=True, exist_ok=True)
    xml = run_beast.beast_xml(*run_beast.read_data(data, reference_locus), "net", 10**9, LOG_EVERY)
    (folder / "beast.xml").write_text(xml.replace("<mcmc ", '<mcmc autoOptimizeDelay="15000" '))
    command = ["beast-mcmc", "-seed", "1", "-threads", "0", "-overwrite", "-beagle_SSE", "beast.xml"]
    launcher = psutil.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    try:
        time.sleep(120)
        while launcher.poll() is None:
            seconds = sum(sum(process.cpu_times()[:2]) for process in (launcher, *launcher.children(recursive=True)))
            ess = beast_statistics(folder).apply(geyer_ess)
            if ess.min() >= BEAST_ESS:
                return {"cpu_seconds": seconds, "ess": ess.to_dict()}
            time.sleep(max(60, seconds / 10))
        raise SystemExit(f"BEAST exited with {launcher.returncode}.")
    finally:
        if launcher.poll() is None:
            for process in (*launcher.children(recursive=True), launcher):
                process.kill()


def main(data: Path, reference_locus: str | None, work: Path) -> None:
    if not (saved := work / f"beast-{data.name}.json").exists():
        saved.write_text(json.dumps(sample_with_beast(data, reference_locus, work / f"beast-{data.name}")))
    beast, out = json.loads(saved.read_text()), work / f"ours-{data.name}"
    theirs = pd.Series(beast["ess"])

    command = [*ALLOPP, "run", data, "--out", out, "--overwrite", "--ignore-unlisted", "--seed", 1]
    command += ["--network-prior", "events", "--hybridizations", 1]
    command += ["--reference-locus", reference_locus] * bool(reference_locus)
    measure(*command, "--max-time", 0)  # fills the compile cache
    cost = measure(*command, "--target-ess", 2000, "--max-time", 900)
    ours = sum(our_statistics(path, reference_locus).apply(geyer_ess) for path in out.glob("chain-*.log"))

    print(pd.DataFrame({"ESS of BEAST": theirs, "ESS of allopp-ppl": ours}).round().to_string())
    for name, ess, seconds in (("BEAST", theirs, beast["cpu_seconds"]), ("allopp-ppl", ours, cost.cpu_seconds)):
        print(
            f"{name}: {ess.min():.0f} ({ess.idxmin()}) in {seconds:.0f} CPU seconds, {ess.min() / seconds:.3g} a second"
        )
    print(f"{data.name}: {ours.min() / cost.cpu_seconds / (theirs.min() / beast['cpu_seconds']):.1f} times BEAST")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--reference-locus")
    with tempfile.TemporaryDirectory() as scratch:
        parser.add_argument("--work", type=Path, default=Path(scratch), help="keep the runs here, and reuse BEAST's")
        main(**vars(parser.parse_args()))
