"""PHYLIP. A file does not say which of four layouts it has, so each is tried against the sizes in its header."""

import re

from allopp_ppl.data import limits
from allopp_ppl.data.alignment import NOT_DNA, SPELLINGS, Row, fill_matches
from allopp_ppl.errors import InputError

HEADER = re.compile(r"\s*([0-9]{1,12})[ \t]+([0-9]{1,12})[ \tA-Za-z]*(\n|$)")
Line = tuple[int, str]


def _named(line: Line, strict: bool) -> Row:
    number, text = line
    name, bases = (text[:10], text[10:]) if strict else (*text.split(None, 1), "")[:2]
    return Row(name.strip(), "".join(bases.split()), number)


def _sequential(lines: list[Line], sites: int, strict: bool) -> list[Row]:
    rows, remaining = [], iter(lines)
    for line in remaining:
        row = _named(line, strict)
        parts, length = [row.bases], len(row.bases)
        while length < sites and (more := next(remaining, None)):
            parts.append("".join(more[1].split()))
            length += len(parts[-1])
        rows.append(row._replace(bases="".join(parts)))
    return rows


def _interleaved(lines: list[Line], count: int, strict: bool) -> list[Row]:
    rows = []
    for index, line in enumerate(lines[:count]):
        row, rest = _named(line, strict), [text.strip() for _, text in lines[count + index :: count]]
        if all(text.startswith(row.name + " ") for text in rest):  # some programs repeat the names in every block
            rest = [text.removeprefix(row.name) for text in rest]
        rows.append(row._replace(bases=row.bases + "".join("".join(rest).split())))
    return rows


def read_phylip(text: str, source: str) -> list[Row]:
    header = HEADER.match(text)
    if not header or not int(header[1]):
        raise InputError(f"{source}, line 1: PHYLIP starts with the numbers of sequences and sites. Correct that line.")
    count, sites = int(header[1]), int(header[2])
    limits.check_sequences(source, count)
    limits.check_sites(source, sites)
    lines = [line for line in enumerate(text.split("\n"), 1) if line[1].strip()][1:]
    readings = [
        fill_matches(rows, ".")
        for strict in (False, True)
        for rows in (_interleaved(lines, count, strict), _sequential(lines, sites, strict))
    ]

    def faults(rows: list[Row]) -> int:
        wrong = sum((len(row.bases) != sites) + bool(NOT_DNA.search(row.bases.upper().translate(SPELLINGS))) for row in rows)
        return wrong + 2 * abs(len(rows) - count)

    best = min(readings, key=faults)
    if not faults(best) and any(not faults(rows) and [r.bases for r in rows] != [r.bases for r in best] for rows in readings):
        raise InputError(f"{source}: it reads both as interleaved and as sequential PHYLIP. Save it as FASTA instead.")
    if len(best) != count:
        raise InputError(f"{source}, line 1: the header says {count} sequences but {len(best)} follow. Correct either.")
    if short := next((row for row in best if len(row.bases) != sites), None):
        raise InputError(
            f"{source}, line {short.line}: the sequence {short.name[:80]!r} has {len(short.bases)} sites where the header "
            f"says {sites}. Align the sequences, or correct the header."
        )
    return best
