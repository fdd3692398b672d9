"""The smallest ESS for each second of warm-up and sampling, of this checkout and of version 0.1.0, under one model.

usage: python benchmarks/against_release.py DATA RELEASE_SOURCE_FOLDER [DRAWS]

The folder is the `src` of commit 41cb7e0. The statistics and the estimator are those of against_beast.py.
"""

import json
import os
import sys
import tempfile
from pathlib import Path

from against_beast import geyer_ess, our_statistics
from processes import ALLOPP, measure


def ess_a_second(name: str, data: str, draws: str, flags: list[str], environment: dict[str, str]) -> float:
    with tempfile.TemporaryDirectory() as scratch:
        out, model = Path(scratch, "out"), ["--network-prior", "events", "--hybridizations", 1, *flags]
        options = ["--out", out, "--seed", 1, "--draws", draws, "--no-predictive"]
        measure(*ALLOPP, "run", data, *model, *options, env={**os.environ, **environment})
        ess = sum(our_statistics(path, None).apply(geyer_ess) for path in out.glob("chain-*.log"))
        phases = json.loads((out / "summary.json").read_text())["seconds"]
    seconds = phases["warmup"] + phases["sampling"]
    print(f"{name}: {ess.min():.0f} ({ess.idxmin()}) in {seconds:.0f} s", flush=True)
    return ess.min() / seconds


def main(data: str, release: str, draws: str = "1000") -> None:
    own = ess_a_second("this checkout", data, draws, ["--strays", "off"], {})
    print(f"{own / ess_a_second('version 0.1.0', data, draws, [], {'PYTHONPATH': release}):.2f} times version 0.1.0")


if __name__ == "__main__":
    main(*sys.argv[1:])
