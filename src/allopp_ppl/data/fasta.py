"""FASTA."""

from allopp_ppl.data import limits
from allopp_ppl.data.alignment import Row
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
    return [Row(name, "".join(lines), number) for name, number, lines in records]
