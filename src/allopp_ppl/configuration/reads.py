"""How a run takes the sequences, and what `allopp check` says of that. Nothing here imports JAX."""

from allopp_ppl.data.dataset import PHASED, Dataset, Individual
from allopp_ppl.data.reads.haplotypes import chosen_readings, suspected_readings
from allopp_ppl.errors import listing
from allopp_ppl.settings import Settings
from allopp_ppl.thresholds import READING_LOCI

SIGNS = {
    "consensus": "have ambiguity codes like a consensus of the subgenomes",
    "mosaic": "may pass from one subgenome to another along a locus",
}


def readings_for(data: Dataset, settings: Settings, preset: str) -> dict[Individual, str]:
    return chosen_readings(data, settings.reads or (PHASED if preset == "beast" else "auto"))


def doubts_about_reads(data: Dataset, settings: Settings, readings: dict[Individual, str]) -> list[str]:
    """Under `READING_LOCI` nothing is decided from the sequences, so the user is told what they suggest."""
    if len(data.loci) >= READING_LOCI or settings.reads not in (None, "auto"):
        return []
    doubted: dict[str, list[str]] = {}
    for who, reading in suspected_readings(data).items():
        if reading != PHASED == readings[who] and data.subgenomes[who[0]] > 1 and who not in data.stated_reads:
            doubted.setdefault(reading, []).append(who[1])
    return [
        f"The sequences of {listing(names)} {SIGNS[reading]}, but under {READING_LOCI} loci they are taken for whole haplotypes. "
        f"If they are not, give --reads {reading}, or say so in the table's column `reads`."
        for reading, names in doubted.items()
    ]
