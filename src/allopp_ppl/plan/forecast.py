"""About how long a run will take, from the size of its data alone. docs/performance.md sets it beside measured runs."""

from allopp_ppl.data.dataset import Dataset
from allopp_ppl.machine import usable_cores
from allopp_ppl.settings import Settings
from allopp_ppl.spec import ModelSpec
from allopp_ppl.thresholds import MANY_LOCI

DAY = 86_400


def sweep_seconds(spec: ModelSpec, data: Dataset) -> float:
    """Of one chain on one core. A larger tree gets more turns, and each of them costs more."""
    sequences = sum(len(locus.samples) for locus in data.loci)
    partials = sum(locus.patterns.size * own.gamma_categories for locus, own in zip(data.loci, spec.loci, strict=True))
    turns = max(spec.taxa.tips, sequences / len(data.loci)) / 20 + 0.5
    phasing = spec.is_unphased * 1.5e-7 * sum(locus.sites * len(locus.samples) for locus in data.loci)
    return 0.0005 * spec.taxa.tips + phasing + turns * (5e-5 * sequences + 2e-7 * partials)


def run_seconds(spec: ModelSpec, data: Dataset, settings: Settings) -> float:
    """With few loci and many polyploids, the topology stays open and is slow to mix."""
    open_legs = spec.taxa.polyploids * (len(data.loci) < MANY_LOCI)
    needed = (2400 + 800 * open_legs) * settings.target / 200 / settings.chain_count
    sweeps = (500 if settings.warmup is None else settings.warmup) + (settings.draws or needed)
    at_once = min(settings.chain_count, usable_cores())
    return 50 + sweeps * sweep_seconds(spec, data) * settings.chain_count / at_once


def in_words(seconds: float) -> str:
    unit, length = next(
        each for each in (("days", DAY), ("hours", 3600), ("minutes", 60)) if seconds >= 2 * each[1] or each[1] == 60
    )
    return f"about {round(seconds / length)} {unit}" if seconds >= 90 else "about a minute"


def too_long(spec: ModelSpec, data: Dataset, settings: Settings) -> list[str]:
    seconds = run_seconds(spec, data, settings)
    if seconds < DAY or settings.device != "cpu" or settings.quick or (settings.max_time or DAY) < DAY:
        return []
    return [
        f"This run may take {in_words(seconds)}. --quick gives a first network. --max-loci, --exclude-individual and more --chains, "
        "with a core for each, shorten the run."
    ]
