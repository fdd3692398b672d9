"""The cores and the memory that this process was given, which on a cluster or in a container are less than the machine has."""

import ctypes
import math
import os
import platform
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

OWN_GROUPS = Path("/proc/self/cgroup")
GROUPS = Path("/sys/fs/cgroup")


def _numbers_in_groups(controller: str, *files: str) -> Iterator[list[int]]:
    """What these files hold, in each control group of the process and in all groups above it, whose limits bind too.
    Under version 1 a controller has a folder of its own, and under version 2 it has none."""
    lines = OWN_GROUPS.read_text().splitlines() if OWN_GROUPS.exists() else []
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if controllers and controller not in controllers.split(","):
            continue
        group = Path(path.lstrip("/"))
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):  # no such file, or "max"
                texts = [(GROUPS / (controllers and controller) / folder / name).read_text() for name in files]
                yield [int(word) for text in texts for word in text.split()]


def usable_cores() -> int:
    """By the process's affinity, and by its quota of CPU time."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quotas = [
        *_numbers_in_groups("cpu", "cpu.max"),
        *_numbers_in_groups("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us"),
    ]
    return min([cores, *(math.ceil(quota / period) for quota, period in quotas if quota > 0)])


def usable_bytes() -> int:
    limits = [*_numbers_in_groups("memory", "memory.max"), *_numbers_in_groups("memory", "memory.limit_in_bytes")]
    return min([psutil.virtual_memory().total, *(limit for (limit,) in limits if limit > 0)])


def address_space() -> float:
    """The bytes that `ulimit -v` allows. It counts what threads and libraries reserve and never use."""
    limit = psutil.Process().rlimit(psutil.RLIMIT_AS)[0] if hasattr(psutil, "RLIMIT_AS") else -1
    return limit if limit > 0 else math.inf


def return_freed_memory() -> None:
    """glibc keeps what XLA's compiler has freed, in heaps that the large arrays of draws cannot use."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
