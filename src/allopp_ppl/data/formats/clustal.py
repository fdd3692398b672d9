"""Clustal, as ClustalW, MAFFT, MUSCLE and T-Coffee write it. DendroPy has no reader for it."""

import re

from allopp_ppl.data import limits
from allopp_ppl.data.formats.alignment import Row
from allopp_ppl.data.formats.text import line_of, shorten
from allopp_ppl.errors import InputError

HEADER = re.compile(r"\s*+(CLUSTAL|MUSCLE|PROBCONS|MSAPROBS|Kalign)\b", re.I)


def read_clustal(text: str, source: str) -> list[Row]:
    """Blocks of one line for each sequence, perhaps with a running count, and under each a line that marks conserved sites."""
    parts: dict[str, tuple[int, list[str]]] = {}
    in_block: set[str] = set()
    for number, line in list(enumerate(text.split("\n"), 1))[line_of(text, len(text) - len(text.lstrip())) :]:
        if not re.search(r"[^\s*:.]", line):
            in_block = set()
            continue
        name, *words = line.split()
        if name in in_block:
            raise InputError(
                f"{source}, line {number}: the sequence {shorten(name)} occurs twice. Rename or remove one of the two."
            )
        in_block.add(name)
        parts.setdefault(name, (number, []))[1].extend(words[:-1] if words and words[-1].isdecimal() else words)
        limits.check_sequences(source, len(parts))
    return [Row(name, "".join(bases), number) for name, (number, bases) in parts.items()]
