"""FASTA."""

from allopp_ppl.data import limits
from allopp_ppl.data.formats.alignment import Row
from allopp_ppl.data.formats.matrices import read_matrix
from allopp_ppl.errors import InputError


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
