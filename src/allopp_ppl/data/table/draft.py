"""A first samples table, guessed from the sequence names."""

import re
from collections import Counter
from os import PathLike
from pathlib import Path
from typing import Any

from allopp_ppl.data.formats.text import name_key
from allopp_ppl.data.sources import read_sources
from allopp_ppl.data.table.cells import write_table
from allopp_ppl.errors import InputError, writing

COPY_MARK = re.compile(
    r"(?:[_.-](?:clone|copy|allele|hap|homoeolog|homeolog)_?\w{1,3}|[_.-][A-Za-z]|(?<=\d)[A-Za-z]|\.\d)$"
)


def _species(individual: str) -> str:
    """The words before the first that has a digit in it, at most two; or else the letters at the start."""
    words = re.match(r"[^\W\d_]+(?:[_.-][^\W\d_]{2,}(?![^_.-]))?", individual)
    return words[0] if words else individual


def draft_samples(data: Any, out: str | PathLike[str], *, partitions: str | PathLike[str] | None = None) -> Path:
    """Write a samples table to `out`. Its last column says what was guessed in each row, and from what."""
    out, sources = Path(out), read_sources(data, partitions)
    if sources.problems:
        raise InputError(*sources.problems)
    if out.exists():
        raise InputError(f"{out}: it exists already and is left as it is. Give another name with --out.")
    individual_of: dict[str, str] = {}
    most_copies: Counter[str] = Counter()
    for alignment in sources.alignments:
        names = [row.name for row in alignment.rows if row.bases.strip("-?N")]
        if alignment.has_descriptions and len(words := [name.split()[0] for name in names]) == len(set(words)):
            names = words
        individuals = [individual_of.setdefault(name, COPY_MARK.sub("", name_key(name)) or name) for name in names]
        for individual, copies in Counter(individuals).items():
            most_copies[_species(individual)] = max(most_copies[_species(individual)], copies)
    rows: list[list[Any]] = [["sequence", "individual", "species", "ploidy", "guess"]]
    for name, individual in sorted(individual_of.items()):
        copies = most_copies[_species(individual)]
        reason = f"guessed: individual and species from the name; ploidy from up to {copies} sequence(s) an individual"
        rows.append([name, individual, _species(individual), 2 * copies, reason])
    with writing(out):
        write_table(out, rows)
    return out
