"""The time from the command to the first sweep, when data of the same shape have been run before.

usage: python benchmarks/second_start.py
"""

import subprocess
import tempfile
import time
from pathlib import Path

from processes import ALLOPP, measure

with tempfile.TemporaryDirectory() as scratch:
    for seed in range(1, 5):
        data, out = Path(scratch, f"data-{seed}"), Path(scratch, f"run-{seed}")
        measure(*ALLOPP, "simulate", "B3", "--out", data, "--loci", 9, "--individuals", 3, "--seed", seed)
        began = time.monotonic()
        process = subprocess.Popen([*ALLOPP, "run", data, "--out", out], stderr=subprocess.DEVNULL)
        while not (out / "checkpoint" / "state.npz").exists():  # it is written just before the first sweep
            if process.poll() is not None:
                raise SystemExit(f"allopp run exited with {process.returncode}.")
            time.sleep(0.02)
        print(f"data set {seed}: {time.monotonic() - began:.1f} s", flush=True)
        process.kill()
        process.wait()
