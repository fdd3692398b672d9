"""How often the answer is right, over many simulated data sets of one design. None of them has gene flow.

usage: python benchmarks/accuracy.py DESIGN [--seeds N ...] [--work FOLDER] [--flags FLAGS]

A seed makes the data and seeds their run. With --work, what is already there is only scored.
"""

import argparse
import json
import re
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

from data_sets import STORED, made
from genus import clades
from processes import ALLOPP, measure

DESIGNS = {
    "hard": "genus.py 8,3,1 {out} --loci 50 --sites 200 500 --theta 0.012 --missing 0.2",
    # Much incomplete sorting and unequal rates, either of which could pass for a flow.
    "uneven": "field.py eight {out} --loci 20 --sites 500 500 --theta 0.008 --lineage-rates 0.2",
}
SURE = 0.95


def scores(folder: Path, out: Path, tools: Path) -> Counter[str]:
    summary = json.loads((out / "summary.json").read_text())
    (out / "likeliest.nwk").write_text(summary["topologies"][0]["topology"] + ";")
    command = sys.executable, tools / "score.py", folder / "truth.json", out / "likeliest.nwk"
    printed = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    counts = Counter(runs=1, converged=int(summary["converged"]))
    for kind, right, of in re.findall(r"(\w+) (\d+)/(\d+)", printed):
        counts.update({f"{kind} right": int(right), kind: int(of)})
    true = clades(json.loads((folder / "truth.json").read_text())["topology"])
    sure = [row["clade"] in true for row in summary["clades"] if row["probability"] > SURE]
    counts.update({"sure clades true": sum(sure), "sure clades": len(sure)})
    flow = max((row["probability"] for row in summary.get("flows", [])), default=0.0)
    counts.update({"runs with a flow": int(flow > 0.5)})
    print(f"{folder.name}: {dict(counts)}; the likeliest flow has p = {flow:.2f}; {summary['seconds']}", flush=True)
    return counts


def main(design: str, seeds: list[int], data: Path, work: Path, flags: str) -> None:
    total = Counter[str]()
    for seed in seeds:
        folder = made(f"{DESIGNS[design]} --seed {seed}", data, work / f"{design}{seed}")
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
    with tempfile.TemporaryDirectory() as scratch:
        parser.add_argument("--work", type=Path, default=Path(scratch), help="keep the data and the runs here")
        main(**vars(parser.parse_args()))
