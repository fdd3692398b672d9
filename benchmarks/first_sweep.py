"""The time from `allopp demo` to its first sweep, with nothing compiled.

usage: python benchmarks/first_sweep.py [OTHER_SOURCE_FOLDER]

With the `src` of another checkout, it also gives the ratio to that one's time. They take three turns each, and the medians count.
"""

import os
import statistics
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
            [*ALLOPP, "demo", "--out", f"{scratch}/out"],
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            text=True,
            env=environment,
        ) as run:
            next(line for line in run.stderr if line.startswith("warming up"))
            run.kill()
            return time.monotonic() - began


if __name__ == "__main__":
    sources = [None, *sys.argv[1:]]
    times = [[round(seconds(source), 1) for source in sources] for _ in range(3)]
    own, *others = (statistics.median(column) for column in zip(*times, strict=True))
    print(f"{own:.1f} s, of {times}")
    for other in others:
        print(f"{other:.1f} s for the other checkout: the ratio is {own / other:.2f}")
