"""A newcomer's first `allopp demo`: a new environment outside the checkout, and an empty compile cache.

usage: python benchmarks/first_start.py PYTHON...

It installs the last commit once from a wheel and once from its git URL, with each interpreter. It needs uv.
"""

import json
import os
import sys
import tempfile
from itertools import product
from pathlib import Path

from processes import measure

PROJECT = Path(__file__).resolve().parents[1]

for python, source in product(sys.argv[1:] or [sys.executable], ("wheel", "git")):
    with tempfile.TemporaryDirectory() as scratch:
        work = Path(scratch)
        measure("git", "clone", PROJECT, work / "clone")
        measure("uv", "build", "--wheel", work / "clone", "--out-dir", work)
        measure("uv", "venv", "--python", python, work / "env")
        package = next(work.glob("*.whl")) if source == "wheel" else f"git+{PROJECT.as_uri()}"
        measure("uv", "pip", "install", "--compile-bytecode", "--python", work / "env", package)
        environment = {**os.environ, "ALLOPP_CACHE_DIR": str(work / "cache"), "PYTHONPATH": ""}
        cost = measure(work / "env/bin/allopp", "demo", "--out", "demo", cwd=work, env=environment)
        summary, version = (
            json.loads((work / "demo/summary.json").read_text()),
            measure(python, "--version").printed.strip(),
        )
        print(
            f"{version}, {source}: converged {summary['converged']}, {cost.seconds:.0f} s "
            f"({summary['seconds']['compile']:.0f} s compiling), {cost.gigabytes:.2f} GB",
            flush=True,
        )
