"""How often the answer is right, over many simulated data sets of one design. None of them has gene flow.

usage: python benchmarks/accuracy.py DESIGN [--seeds N ...] [--work FOLDER] [--flags FLAGS] [--peer PYTHON]

A seed makes the data and seeds their run. With --work, what is already there is only scored. With --peer, MPAllopp answers in our
place, run by a Python that has `phynetpy`.
"""

import argparse
import json
import re
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

from data_sets import HARD, STORED, made
from genus import clades
from processes import ALLOPP, measure

DESIGNS = {
    "hard": HARD,
    # Much incomplete sorting and unequal rates, either of which could pass for a flow.
    "uneven": "field.py eight {out} --loci 20 --sites 500 500 --theta 0.008 --lineage-rates 0.2",
}
SURE = 0.95


def scores_of_tree(folder: Path, tree: Path, tools: Path) -> Counter[str]:
    command = sys.executable, tools / "score.py", folder / "truth.json", tree
    printed = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    counts = Counter(runs=1)
    for kind, right, of in re.findall(r"(\w+) (\d+)/(\d+)", printed):
        counts.update({f"{kind} right": int(right), kind: int(of)})
    return counts


def peers_scores(folder: Path, seed: int, python: str, tools: Path) -> Counter[str]:
    tree = folder.with_name(f"{folder.name}-mpallopp.nwk")
    if not tree.exists():
        cost = measure(python, "-W", "ignore", Path(__file__).with_name("peer_mpallopp.py"), folder, "--seed", seed)
        tree.write_text(cost.printed.splitlines()[-1])
        print(f"{folder.name}: {cost.cpu_seconds:.0f} CPU s", flush=True)
    return scores_of_tree(folder, tree, tools)


def scores(folder: Path, out: Path, tools: Path) -> Counter[str]:
    summary = json.loads((out / "summary.json").read_text())
    (out / "likeliest.nwk").write_text(summary["topologies"][0]["topology"] + ";")
    counts = scores_of_tree(folder, out / "likeliest.nwk", tools)
    counts.update(converged=int(summary["converged"]))
    true = clades(json.loads((folder / "truth.json").read_text())["topology"])
    sure = [row["clade"] in true for row in summary["clades"] if row["probability"] > SURE]
    counts.update({"sure clades true": sum(sure), "sure clades": len(sure)})
    flow = max((row["probability"] for row in summary.get("flows", [])), default=0.0)
    counts.update({"runs with a flow": int(flow > 0.5)})
    print(f"{folder.name}: {dict(counts)}; the likeliest flow has p = {flow:.2f}; {summary['seconds']}", flush=True)
    return counts


def main(design: str, seeds: list[int], data: Path, work: Path, flags: str, peer: str | None) -> None:
    total = Counter[str]()
    for seed in seeds:
        folder = made(f"{DESIGNS[design]} --seed {seed}", data, work / f"{design}{seed}")
        if peer:
            total.update(peers_scores(folder, seed, peer, data.parent / "tools"))
            continue
        out = work / f"{design}{seed}-run"
        if not (out / "summary.json").exists():
            measure(*ALLOPP, "run", folder, "--out", out, "--resume", "--seed", seed, *flags.split())
        total.update(scores(folder, out, data.parent / "tools"))
    print(json.dumps(total))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("design", choices=DESIGNS)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(1, 11))
    parser.add_argument("--data", type=Path, default=STORED)
    parser.add_argument("--flags", default="", help="further ones of `allopp run`, as in --flags='--target-ess 100'")
    parser.add_argument("--peer", metavar="PYTHON")
    with tempfile.TemporaryDirectory() as scratch:
        parser.add_argument("--work", type=Path, default=Path(scratch), help="keep the data and the runs here")
        main(**vars(parser.parse_args()))
