"""The alignments again, with each polyploid sequence named by its subgenome."""

import re
from collections import Counter
from pathlib import Path
from typing import Any

import dendropy

from allopp_ppl.files import replacing
from allopp_ppl.options import check_number
from allopp_ppl.results.posterior import Posterior
from allopp_ppl.results.summaries.strays import likely_strays, strays
from allopp_ppl.runs.folder import ledger_of


def _unique(name: str, seen: Counter[str]) -> str:
    seen[name.casefold()] += 1
    return name if seen[name.casefold()] == 1 else _unique(f"{name}_{seen[name.casefold()]}", seen)


def write_phased(
    posterior: Posterior, assignments: list[dict[str, Any]], folder: Path, min_probability: float
) -> list[Path]:
    """A sequence that reaches `min_probability` becomes SPECIES_INDIVIDUAL_A, and so on. The others keep their names,
    and so do likely strays."""
    check_number("min_probability", min_probability, 0.5, 1, whole=False)
    left_out = likely_strays(strays(posterior))
    letters = {
        (row["locus"], row["sequence"]): letter
        for row in assignments
        for letter in row
        if len(letter) == 1 and row[letter] >= min_probability and (row["locus"], row["sequence"]) not in left_out
    }
    contents: dict[str, bytes] = {}
    files: Counter[str] = Counter()
    for locus in posterior.data.loci:
        names: Counter[str] = Counter()
        rows = {}
        for sample, bases in zip(locus.samples, locus.sequences, strict=True):
            letter = letters.get((locus.name, sample.sequence))
            rows[_unique(f"{sample.species}_{sample.individual}_{letter}" if letter else sample.sequence, names)] = (
                bases
            )
        file = _unique(re.sub(r"^\.|[^\w.-]", "_", locus.name)[:200], files) + ".fasta"
        contents[file] = dendropy.DnaCharacterMatrix.from_dict(rows).as_string("fasta", wrap=False).encode()

    ledger_of(folder).claim(contents)
    for file, content in contents.items():
        with replacing(folder / file) as part:
            part.write_bytes(content)
    return [folder / file for file in contents]
