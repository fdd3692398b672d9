"""The one object that says which moves, fast paths and precisions run. No plan changes the posterior."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from allopp_ppl import thresholds
from allopp_ppl.data.dataset import Dataset
from allopp_ppl.data.packing import (
    CHUNK_WIDTHS,
    GPU_WIDTHS,
    SITES_A_CHUNK,
    Loci,
    Packing,
    columns_of,
    pack,
    packing_for,
    path_chunks,
)
from allopp_ppl.plan.turns import Effort, Workload, between, effort_for, turns_for
from allopp_ppl.spec import ModelSpec


@dataclass(frozen=True)
class Plan:
    """The defaults are the plain paths, which are the twins of the fast ones. The `repr` holds all that is compiled for a CPU."""

    # The devices.
    batched: bool = False  # all chains and all site patterns at once, with no branch and only loops of fixed length
    on_gpu: bool = False  # a batch there prunes in a Pallas kernel, and gives XLA other hints
    shards: int = 1  # devices that share the loci of a chain
    runs_ahead: bool = field(default=False, repr=False)  # each chain goes on between the driver's calls

    # The likelihood.
    packing: Packing = field(default=Packing(0, 0, 0), repr=False)
    sites: int = field(default=0, repr=False)  # of all loci
    one_kernel: bool = False  # go through the loci one by one, in a loop that is compiled whole
    single_precision: bool = False  # of the partial likelihoods only
    ancestral_bases: bool = False  # draw them, so that moves which keep the gene trees' topologies need no pruning
    path_chunks: int = 0  # if moves may prune only the path that changed: at least the most chunks of any locus
    cuts_by_path: bool = False  # whether that pays for every SPR, and not only for those on strays

    # The moves. A batch has its turns and its effort compiled in.
    moves: tuple[str, ...] = ()  # those that are compiled
    turns: Mapping[str, int] = field(default_factory=dict, repr=False, hash=False)  # in a sweep
    effort: Effort = field(default=Effort(), repr=False)
    anchored: bool = False  # a height or θ keeps its slot when other parts of the topology change
    umbrella: bool = False  # weights on the rarer numbers of hybridizations
    screens_jumps: bool = False  # by their prior and Hastings ratios, before the gene trees respond
    rates_by_length: bool = False  # HMC takes each clock rate times its gene tree's length
    dense_rates: bool = False  # and gives the rates a dense mass matrix
    refit_candidates: int = 12  # for the new θ of a split or a merge
    origin_candidates: int = 64  # for a hybridization's height and θ

    # Warm-up.
    pooled: bool = False  # the chains of each superchain learn together, between the calls of the sweep
    window_sweeps: int = thresholds.WINDOW_SWEEPS  # that each chain stores
    long_warmup: bool = field(default=False, repr=False)
    scouts: bool = field(default=False, repr=False)  # the chains' starts are chosen among short runs

    def pack(self, data: Dataset) -> Loci:
        loci = pack(data, self.packing)
        return loci._replace(columns=columns_of(data, self.packing.sequences)) if self.ancestral_bases else loci


def shards_for(cores: int, chains: int, loci: int) -> int:
    """How many cores each chain can put to use."""
    return max(1, min(cores // chains, loci // thresholds.LOCI_A_SHARD))


def _repays_ancestral_bases(spec: ModelSpec, data: Dataset, batched: bool) -> bool:
    """Their counts serve every model but one with invariant sites. In a batch pruning is dear however little there is."""
    if spec.uses("invariant_share"):
        return False
    patterns, sites, partials = np.sum([(len(x.weights), x.sites, x.patterns.size) for x in data.loci], 0)
    return bool(
        (batched or partials >= thresholds.FEWEST_PARTIALS) and sites <= thresholds.MOST_SITES_A_PATTERN * patterns
    )


def make_plan(
    spec: ModelSpec,
    data: Dataset,
    *,
    device: str = "cpu",
    batched: bool = False,
    chains: int = 1,
    shards: int = 1,
    core_for_each_chain: bool = False,
    plain_priors: bool = True,
    extra_factors: bool = False,
    packing: Packing | None = None,
    many_loci: bool | None = None,
    fast_paths: bool = True,
) -> Plan:
    """A given `packing` lets several data sets share one compiled sampler. `many_loci` and `fast_paths` overrule the data and
    the device, so that samplers can be compared on the same data."""
    loci = len(data.loci)
    many_loci = loci >= thresholds.GLIDING_LOCI if many_loci is None else many_loci
    on_gpu = device != "cpu"
    batched = batched or on_gpu
    is_fast = fast_paths and not batched
    together = thresholds.superchain_size(chains)

    room = packing.chunks if packing else None
    widths = (SITES_A_CHUNK,) if batched and spec.is_unphased else GPU_WIDTHS if on_gpu else CHUNK_WIDTHS
    packing = packing or packing_for(data, widths)
    is_short = max(locus.sites for locus in data.loci) <= thresholds.SINGLE_SITES
    allows_single = is_fast and is_short
    cuts_by_path = allows_single and packing.sequences >= thresholds.LARGE_TREE
    partials = sum(locus.patterns.size for locus in data.loci)
    repays_single = partials >= thresholds.SINGLE_PARTIALS and packing.sequences <= thresholds.SINGLE_SEQUENCES
    # The loci's tries on strays differ a hundredfold, so they go one by one whatever the size of their trees.
    has_paths = cuts_by_path or (allows_single and spec.strays)

    work = Workload(
        spec,
        packing.sequences,
        sum(len(locus.samples) for locus in data.loci) / loci,
        sum(len(locus.weights) for locus in data.loci) / loci,
        many_loci,
        cuts_by_path,
        plain_priors,
        batched,
    )
    turns = {name: count for name, count in turns_for(work).items() if count}
    is_large = loci * packing.sequences >= thresholds.RUNS_AHEAD
    return Plan(
        batched=batched,
        on_gpu=on_gpu,
        shards=shards,
        runs_ahead=core_for_each_chain and is_large and shards == 1 and not batched and together == 1,
        packing=packing,
        sites=sum(locus.sites for locus in data.loci),
        one_kernel=is_fast,
        single_precision=fast_paths and is_short if on_gpu else allows_single and repays_single,
        ancestral_bases=fast_paths and _repays_ancestral_bases(spec, data, batched),
        path_chunks=(room or path_chunks(data, packing)) if has_paths else 0,
        cuts_by_path=cuts_by_path,
        moves=tuple(turns),
        turns=turns,
        effort=effort_for(work),
        anchored=spec.taxa.tips >= thresholds.ANCHORED_TIPS
        and not extra_factors,  # which may pick a slot by its number
        umbrella=spec.number_varies and many_loci and not batched,  # the chains of a batch would wait for one another
        screens_jumps=many_loci and not batched,  # with few loci a response is cheap, and screening only loses jumps
        rates_by_length=many_loci and spec.uses("rate"),
        dense_rates=0 < loci - 1 <= thresholds.DENSE_RATES,
        refit_candidates=96 if many_loci else 12,
        origin_candidates=between(64, 3 * loci, 1024),
        pooled=together > 1,
        window_sweeps=max(thresholds.WINDOW_SWEEPS // together, thresholds.FIRST_WINDOW),
        long_warmup=loci >= thresholds.LONG_WARMUP_LOCI,
        scouts=many_loci or together > 1,
    )
