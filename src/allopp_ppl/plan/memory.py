"""The memory that a run needs, worked out before anything is compiled."""

from allopp_ppl.data.packing import Packing
from allopp_ppl.errors import InputError
from allopp_ppl.machine import address_space, usable_bytes, usable_cores
from allopp_ppl.plan.plan import Plan
from allopp_ppl.settings import Settings
from allopp_ppl.spec import ModelSpec
from allopp_ppl.thresholds import BLOCK, GPU_CHAINS, GPU_PATTERNS, LOOKAHEAD_DRAWS, MANY_CHAINS, superchain_size

COMPILER_BYTES = 1.2e9
FLOW_COMPILER_BYTES = 0.5e9  # more, for the flows' terms and moves
RESERVED_BYTES = 2.0e9  # of address space, by the libraries and the threads' stacks and heaps
RESERVED_A_CORE = 0.4e9
DRAW_BUDGET = 60e6  # bytes for each chain or superchain, where the target ESS allows


def draw_bytes(spec: ModelSpec, packing: Packing) -> int:
    return (
        len(spec.loci) * (64 + packing.sequences * (10 + (spec.flows > 0) + 8 * spec.uses("clock_sd")))
        + 60 * spec.taxa.segments
    )


def draw_capacity(spec: ModelSpec, packing: Packing, settings: Settings) -> int:
    """How many draws a chain keeps before it drops every second one."""
    chains = settings.chain_count
    affordable = min(max(int(DRAW_BUDGET / draw_bytes(spec, packing)), 400), 5000) // superchain_size(chains)
    return settings.draws or 2 * max(affordable // 2, 5 * settings.target // chains)


def chain_bytes(spec: ModelSpec, plan: Plan) -> int:
    """Its gene trees and haplotypes, and what warm-up stores of each locus and of each height and θ."""
    segments = spec.taxa.segments
    learned = 8 * (len(spec.loci) * (12 * plan.packing.sequences + 3 * segments) + 10 * plan.window_sweeps * segments)
    return learned + spec.is_unphased * plan.sites * plan.packing.sequences


def working_bytes(spec: ModelSpec, plan: Plan) -> float:
    """Of one chain during a sweep. A batch holds the partial likelihoods of all its sites at once."""
    packing = plan.packing
    nodes = 2 * packing.sequences
    categories = max(locus.gamma_categories for locus in spec.loci)
    matrices = nodes * categories * 16 * 8 * 8
    for_locus = 12 * nodes**2 + 40 * nodes * spec.taxa.nodes + matrices
    partials = nodes * categories * 4 * packing.width * 8 * 4 * (packing.chunks if plan.batched else 1)
    if plan.on_gpu and plan.ancestral_bases and plan.single_precision:  # only their draw stores any, in float32
        partials = nodes * (categories * 4 + 2) * plan.sites * 4 * 2
    if spec.is_unphased:  # two phases of every site
        partials += 2 * plan.sites * (nodes * categories * 4 * 8 if plan.batched else 4 * nodes + 200)
    return len(spec.loci) * for_locus + partials + 4 * spec.taxa.tips**3


def chains_on_card(spec: ModelSpec, plan: Plan, asked: int | None, card: float) -> int:
    """As many as were asked for, if they fit. By default a power of two that gives every thread its work, and fits."""
    each = (
        working_bytes(spec, plan) / plan.shards + 3 * chain_bytes(spec, plan) + BLOCK * draw_bytes(spec, plan.packing)
    )
    fit = int(min(card / each, 2**20))
    if fit < (asked or 1):
        advice = (
            f"Lower --chains to {fit} or fewer." if fit else "Use fewer loci, --shard on several GPUs, or --device cpu."
        )
        raise InputError(
            f"Each chain needs about {each / 1e9:.2g} GB on the GPU, which has {card / 1e9:.3g} GB for all of them. {advice}"
        )
    filling = max(GPU_PATTERNS // (plan.packing.chunks * plan.packing.width), MANY_CHAINS)
    return asked or 1 << (min(filling, fit, GPU_CHAINS).bit_length() - 1)


def bytes_needed(spec: ModelSpec, plan: Plan, settings: Settings) -> float:
    """On the host."""
    packing = plan.packing
    draws = 3 * draw_capacity(spec, packing, settings) * draw_bytes(spec, packing)  # the results hold a few copies
    chains = (LOOKAHEAD_DRAWS if plan.runs_ahead else 1) * chain_bytes(spec, plan)
    working = 0 if plan.on_gpu else working_bytes(spec, plan)
    sequences = 2 * packing.chunks * packing.width * (packing.sequences + 8)
    compiler = COMPILER_BYTES + FLOW_COMPILER_BYTES * (spec.flows > 0)
    return compiler + settings.chain_count * (working + draws + chains) + sequences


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
