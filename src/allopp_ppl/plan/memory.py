"""The memory that a run needs, worked out before anything is compiled."""

from allopp_ppl.data.packing import Packing
from allopp_ppl.machine import address_space, usable_bytes, usable_cores
from allopp_ppl.plan.plan import Plan
from allopp_ppl.settings import Settings
from allopp_ppl.spec import ModelSpec
from allopp_ppl.thresholds import LOOKAHEAD_DRAWS, WINDOW_SWEEPS

COMPILER_BYTES = 1.2e9
RESERVED_BYTES = 2.0e9  # of address space, by the libraries and the threads' stacks and heaps
RESERVED_A_CORE = 0.4e9
DRAW_BUDGET = 60e6  # bytes for each chain, where the target ESS allows


def draw_bytes(spec: ModelSpec, packing: Packing) -> int:
    return len(spec.loci) * (64 + packing.sequences * (10 + 8 * spec.uses("clock_sd"))) + 60 * spec.taxa.segments


def draw_capacity(spec: ModelSpec, packing: Packing, settings: Settings) -> int:
    """How many draws a chain keeps before it drops every second one."""
    affordable = min(max(int(DRAW_BUDGET / draw_bytes(spec, packing)), 400), 5000)
    return settings.draws or 2 * max(affordable // 2, 5 * settings.target // settings.chains)


def chain_bytes(spec: ModelSpec, packing: Packing) -> int:
    """Its gene trees, and what warm-up stores of each locus and of each height and θ."""
    return 8 * (
        len(spec.loci) * (12 * packing.sequences + 3 * spec.taxa.segments) + 10 * WINDOW_SWEEPS * spec.taxa.segments
    )


def bytes_needed(spec: ModelSpec, plan: Plan, settings: Settings) -> float:
    packing = plan.packing
    nodes = 2 * packing.sequences
    categories = max(locus.gamma_categories for locus in spec.loci)
    matrices = nodes * categories * 16 * 8 * 8
    for_locus = 12 * nodes**2 + 40 * nodes * spec.taxa.nodes + matrices
    partials = nodes * categories * 4 * packing.width * 8 * 4 * (packing.chunks if plan.batched else 1)
    draws = 3 * draw_capacity(spec, packing, settings) * draw_bytes(spec, packing)  # the results hold a few copies
    working = len(spec.loci) * for_locus + partials + 4 * spec.taxa.tips**3
    return (
        COMPILER_BYTES
        + settings.chains * (working + draws + (LOOKAHEAD_DRAWS if plan.runs_ahead else 1) * chain_bytes(spec, packing))
        + 2 * packing.chunks * packing.width * (packing.sequences + 8)
    )


def lack_of_memory(spec: ModelSpec, plan: Plan, settings: Settings) -> str | None:
    """Why the run cannot start here, if it cannot."""
    needed = bytes_needed(spec, plan, settings)
    if needed > usable_bytes():
        return (
            f"This run needs about {needed / 1e9:.1f} GB of memory, and {usable_bytes() / 1e9:.1f} GB can be had. Use fewer "
            "loci, individuals, chains or --draws, or a machine with more memory."
        )
    reserved = needed + RESERVED_BYTES + RESERVED_A_CORE * usable_cores()
    if reserved > address_space():
        return (
            f"This run needs about {needed / 1e9:.1f} GB of memory, but reserves {reserved / 1e9:.1f} GB of address space, and "
            f"`ulimit -v` allows {address_space() / 1e9:.1f} GB. Raise that limit, or have the job's resident memory limited instead."
        )
    return None
