"""Run a command, and measure its whole process."""

import os
import resource
import subprocess
import sys
import tempfile
import time
from typing import NamedTuple

ALLOPP = [sys.executable, "-m", "allopp_ppl"]


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    gigabytes: float  # the peak resident size
    printed: str


def measure(*command: object, status: int = 0, memory_cap: int | None = None, **options: object) -> Cost:
    def cap() -> None:
        resource.setrlimit(resource.RLIMIT_AS, (memory_cap, memory_cap))

    with tempfile.TemporaryFile("w+") as log:
        began = time.monotonic()
        options["preexec_fn"] = cap if memory_cap else None  # it forces a fork, which JAX's threads may not survive
        process = subprocess.Popen(list(map(str, command)), stdout=log, stderr=log, **options)
        _, code, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.monotonic() - began, os.waitstatus_to_exitcode(code)
        log.seek(0)
        printed = log.read()
    if process.returncode != status:
        raise SystemExit(f"{' '.join(map(str, command))} exited with {process.returncode}:\n{printed}")
    return Cost(seconds, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1e6, printed)
