"""Loci within one concatenated alignment, from NEXUS charsets or a RAxML partition file."""

import re
from dataclasses import replace

import numpy as np
from jaxtyping import Int

from allopp_ppl.data import limits
from allopp_ppl.data.formats.alignment import Alignment
from allopp_ppl.data.formats.nexus import QUOTED, read_nexus, unquote
from allopp_ppl.data.formats.text import name_key, shorten
from allopp_ppl.errors import InputError

Charset = tuple[str, str, int]  # name, definition, line
ITEM = re.compile(
    rf"([0-9]{{1,12}})(?:\s*+-\s*+([0-9]{{1,12}}|\.))?(?:\s*+[\\/]\s*+([0-9]{{1,9}}))?(?![^\s,])|({QUOTED}|[^\s,]++)"
)


def read_partitions(text: str, source: str) -> list[Charset]:
    if re.search(r"(?<!\S)charset\s", text, re.I):
        charsets = read_nexus(text, source).charsets
    else:
        charsets = []
        for number, line in enumerate(text.split("\n"), 1):
            if line := line.split("#")[0].strip().rstrip(";"):
                head, equals, definition = line.partition("=")
                if not equals or not (name := head.rpartition(",")[2].strip()):
                    raise InputError(f"{source}, line {number}: write a partition as 'DNA, name = 1-500'.")
                charsets.append((name, definition, number))
                limits.check_loci(source, len(charsets))
    if not charsets:
        raise InputError(f"{source}: there is no partition in it. Write one a line, as 'DNA, name = 1-500'.")
    return charsets


def _ranges(charset: Charset, known: set[str], sites: int, source: str) -> list[range] | None:
    """None for a charset that is made of other charsets: it groups loci, and is not one."""
    name, definition, line = charset
    ranges, place = [], f"{source}, line {line}: the charset {shorten(name)}"
    for first, last, step, other in ITEM.findall(definition):
        if other:
            if name_key(unquote(other)).casefold() in known - {name_key(name).casefold()}:
                return None
            if other.lower() == "all":
                return None
            raise InputError(
                f"{place} holds {shorten(other)}, which is no range and no other charset. Write ranges as 1-500."
            )
        low, high = int(first), sites if last == "." else int(last or first)
        if not 1 <= low <= high <= sites or int(step or 1) < 1:
            raise InputError(
                f"{place} runs from {low} to {high}, but the alignment has sites 1 to {sites}. Correct the range."
            )
        ranges.append(range(low - 1, high, int(step or 1)))
    if not ranges:
        raise InputError(f"{place} has no sites. Give it a range, such as 1-500.")
    return ranges


def _columns(charsets: list[Charset], sites: int, source: str, notes: list[str]) -> dict[str, Int[np.ndarray, " site"]]:
    known, parsed = {name_key(name).casefold() for name, _, _ in charsets}, dict[str, list[range]]()
    for charset in charsets:
        ranges = _ranges(charset, known, sites, source)
        if ranges is None:
            notes.append(f"{source}: the charset {shorten(charset[0])} groups other charsets, so it is not a locus.")
        elif parsed.setdefault(charset[0], ranges) != ranges:
            raise InputError(
                f"{source}, line {charset[2]}: the charset {shorten(charset[0])} is defined twice. Rename one."
            )
    # Codon positions are not loci: they share one gene tree.
    by_codon = [name for name, ranges in parsed.items() if any(each.step > 1 for each in ranges)]
    if by_codon and len(by_codon) == len(parsed):
        raise InputError(
            f"{source}: the charsets, such as {shorten(by_codon[0])}, are codon positions. Give one for each locus."
        )
    if by_codon:
        notes.append(f"{source}: passed over the charsets of codon positions ({', '.join(by_codon[:6])}).")
    owner, columns = np.full(sites, -1, np.int32), {}
    names = [name for name in parsed if name not in by_codon]
    for index, name in enumerate(names):
        for each in parsed[name]:
            if (other := owner[each.start : each.stop].max()) >= 0:
                raise InputError(
                    f"{source}: the charsets {shorten(names[other])} and {shorten(name)} overlap, but a site can be in only "
                    "one locus. Keep one charset for each locus, or give --partitions FILE."
                )
            owner[each.start : each.stop] = index
        columns[name] = np.concatenate([np.arange(each.start, each.stop) for each in parsed[name]])
    if columns and (unused := int((owner < 0).sum())):
        notes.append(f"{source}: {unused} of {sites} sites are in no locus and were left out.")
    return columns


def split(alignment: Alignment, charsets: list[Charset], source: str, notes: list[str]) -> list[Alignment]:
    """The loci of a checked alignment."""
    rows = alignment.rows
    letters = np.frombuffer("".join(row.bases for row in rows).encode(), np.uint8).reshape(len(rows), -1)
    return [
        replace(
            alignment,
            locus=name,
            rows=tuple(
                row._replace(bases=part.tobytes().decode()) for row, part in zip(rows, letters[:, sites], strict=True)
            ),
        )
        for name, sites in _columns(charsets, letters.shape[1], source, notes).items()
    ] or [alignment]
