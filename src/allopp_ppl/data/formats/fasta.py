"""FASTA."""

import re

from allopp_ppl.data import limits
from allopp_ppl.data.formats.alignment import Row
from allopp_ppl.data.formats.matrices import read_matrix
from allopp_ppl.errors import InputError

LOCUS_IN_NAME = re.compile(r"(?i)(?<![a-z])(?:c?locus|uce)[-_]?\d+")


def by_locus(rows: list[Row]) -> dict[str, list[Row]]:
    """The loci of a file in which every name gives its own, as those of Stacks and phyluce do. Empty if it has just one."""
    loci: dict[str, list[Row]] = {}
    for row in rows:
        found = LOCUS_IN_NAME.search(row.name)
        loci.setdefault(found[0] if found else "", []).append(row)
    return loci if 1 < len(loci) <= len(rows) / 2 and "" not in loci else {}


def read_fasta(text: str, source: str) -> list[Row]:
    limits.check_sequences(source, text.count("\n>"))
    records: list[tuple[str, int, list[str]]] = []
    for number, line in enumerate(text.split("\n"), 1):
        line = line.strip()
        if line.startswith(">"):
            records.append((line[1:], number, []))
        elif line and not line.startswith((";", "#")):
            if not records:
                raise InputError(f"{source}, line {number}: text before the first '>' header. Remove it.")
            records[-1][2].append(line)
    rows = [Row(name, "".join(lines), number) for name, number, lines in records]
    limits.check_sites(source, max((len(row.bases) for row in rows), default=0))
    matrix = (
        read_matrix("".join(f">{index}\n{row.bases}\n" for index, row in enumerate(rows)), "fasta") if rows else None
    )
    if matrix is None:  # the checks that follow name the sequence and the letter
        return rows
    return [row._replace(bases=bases) for row, (_, bases) in zip(rows, matrix, strict=True)]
