"""PHYLIP. A file does not say which of four layouts it has, so each is tried against the sizes in its header."""

import re
from itertools import product

from allopp_ppl.data import limits
from allopp_ppl.data.formats.alignment import NOT_DNA, Alignment, Row, checked, in_letters
from allopp_ppl.data.formats.matrices import read_matrix
from allopp_ppl.errors import InputError

HEADER = re.compile(r"\s*+([0-9]{1,12})[ \t]++([0-9]{1,12})[ \tA-Za-z]*+(\n|$)")
LATER_HEADER = re.compile(r"^[ \t]*+[0-9]{1,12}[ \t]++[0-9]{1,12}(?:[ \t]++[ISP])?[ \t]*+$", re.M)


def _explain(lines: list[tuple[int, str]], count: int, sites: int, source: str) -> InputError:
    """Why no layout fits, judged by the commonest: interleaved, or one line a sequence."""
    if len(lines) % count == 0:
        blocks = [" ".join(text for _, text in lines[index::count]).split() for index in range(count)]
        rows = tuple(
            Row(words[0], "".join(words[1:]), number)
            for words, (number, _) in zip(blocks, lines, strict=False)
            if words
        )
        if (found := len(checked(Alignment("", source, rows)).rows[0].bases)) != sites:
            return InputError(
                f"{source}, line 1: the header says {sites} sites but the sequences have {found}. Correct the header."
            )
    return InputError(
        f"{source}, line 1: the {len(lines)} lines that follow do not make the {count} sequences of {sites} sites that the "
        "header announces, neither interleaved nor sequential. Correct the header, or save the alignment as FASTA."
    )


def phylip_blocks(text: str, source: str) -> list[str]:
    """BPP and PAML put many alignments in one file. Each block keeps its line numbers only if it is the first."""
    starts = [found.start() for found in LATER_HEADER.finditer(text)]
    limits.check_loci(source, len(starts))
    return [text[start:end] for start, end in zip([0, *starts[1:]], [*starts[1:], len(text)], strict=True)]


def _is_prose(line: str) -> bool:
    return bool(NOT_DNA.search(in_letters(line.split()[-1]).replace(".", ""))) and not re.search(
        r"(?i)[acgt-]{10}", line
    )


def _without_remarks(lines: list[tuple[int, str]], count: int, source: str, notes: list[str]) -> list[tuple[int, str]]:
    """Stacks ends with a comment, and PAML's files with prose or a tree."""
    lines = [(number, line) for number, line in lines if not re.match(r"(#|//)(\s|$)", line)]
    end = len(lines)
    while end > count and _is_prose(lines[end - 1][1]):
        end -= 1
    if end < len(lines):
        notes.append(f"{source}: the text from line {lines[end][0]} on holds no sequence, and was passed over.")
    return lines[:end]


def read_phylip(text: str, source: str, notes: list[str]) -> list[Row]:
    header = HEADER.match(text)
    if not header or not int(header[1]):
        raise InputError(f"{source}, line 1: PHYLIP starts with the numbers of sequences and sites. Correct that line.")
    count = int(header[1])
    sites = int(header[2])
    limits.check_sequences(source, count)
    limits.check_sites(source, sites)
    lines = [(number, line.strip()) for number, line in enumerate(text.split("\n"), 1) if line.strip()][1:]
    lines = _without_remarks(lines, count, source, notes)
    names = [line.split()[0] for _, line in lines]
    is_named_in_every_block = all(name == names[index % count] for index, name in enumerate(names))
    if len(lines) > count and is_named_in_every_block:
        lines[count:] = [
            (number, line.removeprefix(name)) for (number, line), name in zip(lines[count:], names[count:], strict=True)
        ]

    plain = "\n".join([f"{count} {sites}", *(line for _, line in lines), "", ""])
    readings = []
    for strict, interleaved in product((False, True), (False, True)[: 1 + (len(lines) > count)]):
        matrix = read_matrix(plain, "phylip", strict=strict, interleaved=interleaved)
        if matrix and len(matrix) == count and all(len(bases) == sites for _, bases in matrix):
            # DendroPy would join two short rows of one name, and drop a line that follows the last sequence.
            if sum(len("".join(line.split())) for _, line in lines) == sum(
                len("".join(x.split())) + sites for x, _ in matrix
            ):
                readings.append([Row(name, bases) for name, bases in matrix])
    if not readings:
        raise _explain(lines, count, sites, source)
    if len({tuple(row.bases for row in rows) for rows in readings}) > 1:
        raise InputError(f"{source}: it reads both as interleaved and as sequential PHYLIP. Save it as FASTA instead.")
    return readings[0]
