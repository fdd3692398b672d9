"""The time from `allopp demo` to its first sweep, with nothing compiled.

usage: python benchmarks/first_sweep.py [OTHER_SOURCE_FOLDER]

With the `src` of another checkout, it also gives the ratio to that one's time.
"""

import os
import subprocess
import sys
import tempfile
import time

from processes import ALLOPP


def seconds(source: str | None = None) -> float:
    with tempfile.TemporaryDirectory() as scratch:
        environment = {
            **os.environ,
            "ALLOPP_CACHE_DIR": f"{scratch}/cache",
            **({"PYTHONPATH": source} if source else {}),
        }
        began = time.monotonic()
        with subprocess.Popen(
            [*ALLOPP, "demo", "--out", f"{scratch}/out"], stderr=subprocess.PIPE, text=True, env=environment
        ) as run:
            next(line for line in run.stderr if line.startswith("warming up"))
            run.kill()
            return time.monotonic() - began


if __name__ == "__main__":
    print(f"{(own := seconds()):.1f} s")
    for other in map(seconds, sys.argv[1:]):
        print(f"{other:.1f} s for the other checkout: the ratio is {own / other:.2f}")
