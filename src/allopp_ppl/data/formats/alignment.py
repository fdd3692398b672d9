"""An alignment as a file gave it, and the checks that every format shares."""

import re
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

from allopp_ppl.data import limits
from allopp_ppl.data.dataset import LETTERS
from allopp_ppl.data.formats.text import name_key, shorten, tidy
from allopp_ppl.errors import InputError

NOT_DNA = re.compile(r"[^ACGTRYSWKMBDHVN?-]")
SPELLINGS = str.maketrans({"U": "T", "X": "N", "~": "-", "!": "-", " ": None, "\t": None, "\n": None})
BASE_SET = re.compile(r"[{(]([-?NACGTUnacgtu,/|]{1,12})[})]")
DIGIT = re.compile("[0-9]")
AMINO_ACIDS_ONLY = "EFILPQ"


class Row(NamedTuple):
    name: str
    bases: str
    line: int | None = None


@dataclass(frozen=True)
class Alignment:
    locus: str
    source: str  # the file, for messages
    rows: tuple[Row, ...]
    has_descriptions: bool = False  # FASTA: a name may be just the first word of its header

    def place(self, row: Row) -> str:
        return f"{self.source}, line {row.line}" if row.line else self.source


def _code_of(found: re.Match[str]) -> str:
    """A gap among the bases adds nothing, since it counts as missing anyway."""
    return "N" if "N" in found[1] else LETTERS[sum(1 << k for k, base in enumerate("ACGT") if base in found[1])]


def in_letters(bases: str) -> str:
    """Upper case, with other programs' signs for gaps, and with sets of bases such as {AG} as IUPAC codes."""
    bases = bases.upper().translate(SPELLINGS)
    if "{" in bases or "(" in bases:
        return BASE_SET.sub(_code_of, bases)
    return bases


def coded_columns(rows: tuple[Row, ...]) -> list[int]:
    """The sites that hold digits and no base, as coded indels do."""
    texts = [in_letters(row.bases) for row in rows] if any(DIGIT.search(row.bases) for row in rows) else []
    if len(texts) < 2 or len(set(map(len, texts))) > 1:
        return []
    sites = sorted({found.start() for text in texts for found in DIGIT.finditer(text)})
    return [site for site in sites if not "".join(text[site] for text in texts).strip("0123456789?-N")]


def blanked(rows: Iterable[Row], sites: Collection[int]) -> list[Row]:
    blank = set(sites)
    letters = ((row, in_letters(row.bases)) for row in rows)
    return [row._replace(bases="".join("?" if k in blank else x for k, x in enumerate(own))) for row, own in letters]


def _without_dots(rows: tuple[Row, ...]) -> tuple[Row, ...]:
    """A dot stands for the first sequence's base. Where that has dots too, the checks name them."""
    if not rows or "." in (first := rows[0].bases):
        return rows
    return tuple(
        row._replace(bases="".join(a if b == "." else b for a, b in zip(first, row.bases, strict=True)))
        if "." in row.bases and len(row.bases) == len(first)
        else row
        for row in rows
    )


def checked(alignment: Alignment) -> Alignment:
    """The alignment in upper-case IUPAC letters, or an error that lists all that is wrong with it."""
    source = alignment.source
    limits.check_sequences(source, len(alignment.rows))
    limits.check_sites(source, max((len(row.bases) for row in alignment.rows), default=0))
    rows = tuple(Row(tidy(row.name), in_letters(row.bases), row.line) for row in alignment.rows)
    rows = _without_dots(rows)
    if not any(row.bases for row in rows):
        raise InputError(f"{source}: there is no sequence in it. Remove the file, or export the alignment again.")
    sample = "".join(row.bases[:2000] for row in rows[:20])
    if sum(map(sample.count, AMINO_ACIDS_ONLY)) > 0.05 * len(sample.replace("-", "")):
        raise InputError(f"{source}: these look like protein sequences. Give the DNA alignment instead.")

    problems = []
    seen = set()
    length = Counter(len(row.bases) for row in rows if row.bases).most_common(1)[0][0]
    for row in rows:
        start = f"{alignment.place(row)}: the sequence {shorten(row.name)}"
        if not row.name:
            problems.append(f"{alignment.place(row)}: a sequence has no name. Give it one.")
        elif name_key(row.name) in seen:
            problems.append(f"{start} occurs twice. Rename or remove one of the two.")
        seen.add(name_key(row.name))
        if strange := NOT_DNA.search(row.bases):
            problems.append(
                f"{start} has {strange[0]!r} at site {strange.start() + 1}. Use only IUPAC codes for DNA, '-' and '?'."
            )
        elif len(row.bases) != length:
            problems.append(
                f"{start} has {len(row.bases)} sites where others have {length}. Align the sequences first."
            )
    if problems:
        raise InputError(*problems)
    return replace(alignment, rows=rows)


def side_by_side(locus: str, parts: list[Alignment]) -> Alignment:
    """Joined by their sequences' names. One that a part lacks is missing there."""
    tables = [{row.name: row.bases for row in checked(part).rows} for part in parts]
    names = dict.fromkeys(name for table in tables for name in table)
    gaps = ["?" * len(next(iter(table.values()))) for table in tables]
    rows = (Row(name, "".join(table.get(name, gap) for table, gap in zip(tables, gaps, strict=True))) for name in names)
    return replace(parts[0], locus=locus, rows=tuple(rows))
