"""Refuse a run that cannot fit in memory, before anything is compiled."""

from contextlib import suppress
from pathlib import Path

import psutil

from allopp_ppl.data.packing import Packing
from allopp_ppl.errors import InputError
from allopp_ppl.model.spec import ModelSpec
from allopp_ppl.runs.lookahead import DEPTH
from allopp_ppl.sampler.adaptation import MEMORY
from allopp_ppl.settings import Settings

COMPILER_BYTES = 1.2e9
DRAW_BUDGET = 60e6  # bytes for each chain, where the target ESS allows


def draw_bytes(spec: ModelSpec, packing: Packing) -> int:
    return len(spec.loci) * (64 + packing.sequences * (10 + 8 * spec.uses("clock_sd"))) + 60 * spec.taxa.segments


def draw_capacity(spec: ModelSpec, packing: Packing, settings: Settings) -> int:
    """How many draws a chain keeps before it drops every second one."""
    affordable = min(max(int(DRAW_BUDGET / draw_bytes(spec, packing)), 400), 5000)
    return settings.draws or 2 * max(affordable // 2, 5 * settings.target // settings.chains)


def chain_bytes(spec: ModelSpec, packing: Packing) -> int:
    """Its gene trees, and what warm-up stores of each locus and of each height and θ."""
    return 8 * (len(spec.loci) * (12 * packing.sequences + 3 * spec.taxa.segments) + 10 * MEMORY * spec.taxa.segments)


def bytes_needed(spec: ModelSpec, packing: Packing, settings: Settings, runs_ahead: bool) -> float:
    nodes, categories = 2 * packing.sequences, max(locus.gamma_categories for locus in spec.loci)
    matrices = nodes * categories * 16 * 8 * (24 if spec.uses("exchangeabilities") else 8)
    for_locus = 12 * nodes**2 + 40 * nodes * spec.taxa.nodes + matrices
    partials = nodes * categories * 4 * packing.width * 8 * 4 * (packing.chunks if settings.device != "cpu" else 1)
    draws = 3 * draw_capacity(spec, packing, settings) * draw_bytes(spec, packing)  # the results hold a few copies
    working = len(spec.loci) * for_locus + partials + 4 * spec.taxa.tips**3
    return (
        COMPILER_BYTES
        + settings.chains * (working + draws + (DEPTH if runs_ahead else 1) * chain_bytes(spec, packing))
        + 2 * packing.chunks * packing.width * (packing.sequences + 8)
    )


def bytes_available() -> float:
    """The least of the machine's memory, a container's or a job's limit, and the process's own."""
    limits = [psutil.virtual_memory().total]
    with suppress(OSError):
        group = Path("/sys/fs/cgroup", Path("/proc/self/cgroup").read_text().split("::")[-1].strip().lstrip("/"))
        for file in [
            *(folder / "memory.max" for folder in (group, *group.parents)),
            Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"),
        ]:
            with suppress(OSError, ValueError):
                limits.append(int(file.read_text()))
    with suppress(AttributeError):
        limits.append(psutil.Process().rlimit(psutil.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def check_memory(spec: ModelSpec, packing: Packing, settings: Settings, runs_ahead: bool) -> None:
    needed, available = bytes_needed(spec, packing, settings, runs_ahead), bytes_available()
    if needed > available:
        raise InputError(
            f"This run needs about {needed / 1e9:.1f} GB of memory, and {available / 1e9:.1f} GB can be had. Use fewer "
            "loci, individuals, chains or --draws, or a machine with more memory."
        )
