"""The samples table: which individual and species each sequence comes from."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from typing import NamedTuple

from allopp_ppl.data.dataset import READINGS, Individual, Sample
from allopp_ppl.data.formats.text import name_key, shorten, tidy
from allopp_ppl.data.table.ploidy import counts_sets, from_genomes, read_ploidy
from allopp_ppl.data.table.spelling import Spelling, suspected_typos
from allopp_ppl.errors import InputError

COLUMNS = {  # the earlier name wins where a table has several
    "sequence": "sequence sequencename sequenceid seq seqname seqid header label tip tiplabel allele id name accession",
    "individual": "individual individualid individualname ind indiv specimen specimenid sample sampleid samplename voucher plant accession",
    "species": "species speciesname scientificname organism taxon taxonname taxa sp spp population",
    "ploidy": "ploidy ploidylevel ploidies cytotype genome subgenome",
}
SUBGENOMES = ("subgenomes", "nsubgenomes", "numberofsubgenomes")
BLANK = ("", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "-", "?")


class Entry(NamedTuple):
    place: str
    sequence: str
    individual: str
    species: str
    ploidy: str
    subgenomes: str = ""
    reads: str = ""


@dataclass(frozen=True)
class Samples:
    source: str
    by_key: dict[str, Sample] = field(default_factory=dict)  # a key with * in it is also a pattern
    ploidy: dict[str, int] = field(default_factory=dict)
    subgenomes: dict[str, int] = field(default_factory=dict)  # where they are stated
    warnings: list[str] = field(default_factory=list)
    reads: dict[Individual, str] = field(default_factory=dict)  # likewise


def _fault(samples: Samples, species: str, ploidy: int | str, subgenomes: str) -> str:
    if isinstance(ploidy, str):
        return ploidy
    if samples.ploidy.setdefault(species, ploidy) != ploidy:
        return (
            f"ploidy {ploidy} here but {samples.ploidy[species]} above. Give each cytotype a species name of its own."
        )
    if subgenomes.casefold() in BLANK:
        return ""
    if (
        not (found := re.fullmatch(r"([0-9]{1,2})(?:[.,]0+)?(?:e\+?0+)?", subgenomes, re.I))
        or not 1 <= int(found[1]) <= ploidy
    ):
        return f"{shorten(subgenomes)} subgenomes. Give a number from 1 to its ploidy, or leave the cell empty."
    if samples.subgenomes.setdefault(species, int(found[1])) != int(found[1]):
        return f"{found[1]} subgenomes here but {samples.subgenomes[species]} above. Give all its rows the same number."
    return ""


def _note_reading(samples: Samples, place: str, sample: Sample, cell: str) -> list[str]:
    """Returns any problem."""
    if (reading := cell.casefold()) in (*BLANK, "auto"):
        return []
    if reading not in READINGS:
        return [
            f"{place}: the reads are given as {shorten(cell)}. Write {', '.join(READINGS)} or auto, or leave the cell empty."
        ]
    if (earlier := samples.reads.setdefault((sample.species, sample.individual), reading)) != reading:
        return [
            f"{place}: the reads of {shorten(sample.individual)} are {reading} here but {earlier} above. Give all its rows one word."
        ]
    return []


def samples_from_rows(rows: Iterable[Entry], source: str) -> Samples:
    rows = list(rows)
    samples = Samples(source)
    problems = []
    reported = set[str]()
    spelling = Spelling(samples.warnings)
    sets = counts_sets([row.ploidy for row in rows])
    # A column of that name may also count the reads, or name their files.
    has_readings = any(
        get_close_matches(cell, READINGS, 1, 0.8) for cell in {row.reads.strip().casefold() for row in rows}
    )
    for place, *cells in rows:
        sequence, individual, species, stated, subgenomes, reads = map(tidy, cells)
        if empty := [column for column, cell in zip(COLUMNS, cells, strict=False) if not cell.strip()]:
            problems.append(f"{place}: no {' and no '.join(empty)} is given. Fill in the row, or remove it.")
            continue
        for kind, name in (("individual", individual), ("species", species)):
            if name.casefold() in BLANK:
                samples.warnings.append(
                    f"{place}: the {kind} is given as {name!r}, which was taken for its name. If it is unknown, remove the row."
                )
        species = spelling.usual(place, "species", species)
        sample = Sample(sequence, spelling.usual(place, "individual", individual, species), species)
        if (fault := _fault(samples, species, read_ploidy(stated, sets), subgenomes)) and species not in reported:
            reported.add(species)
            problems.append(f"{place}: the species {shorten(species)} has {fault}")
        problems += _note_reading(samples, place, sample, reads) if has_readings else []
        if samples.by_key.setdefault(name_key(sequence), sample)[1:] != sample[1:]:
            problems.append(
                f"{place}: the sequence {shorten(sequence)} is listed above for another individual. Keep one row."
            )
    if not samples.by_key and not problems:
        problems.append(f"{source}: the table has no rows. List one sequence a row.")
    if problems:
        raise InputError(*problems)
    samples.warnings.extend(suspected_typos(source, list(samples.by_key.values()), samples.ploidy))
    if min(samples.ploidy.values()) > 4 and all(row.ploidy.strip().isdecimal() for row in rows):
        samples.warnings.append(
            f"{source}: no ploidy is below {min(samples.ploidy.values())}. If these are chromosome counts, give the number of sets instead."
        )
    return samples


def _folded(cell: str) -> str:
    return re.sub(r"\(.*|[\W_]", "", cell.casefold())


def find_columns(header: Sequence[str]) -> dict[str, int]:
    names = [_folded(cell) for cell in header]
    found = dict[str, int]()
    for column, aliases in COLUMNS.items():
        places = [names.index(alias) for alias in aliases.split() if alias in names]
        if free := [place for place in places if place not in found.values()]:
            found[column] = free[0]
    if "sequence" not in found and "individual" in found:  # "sample" beside "individual" names the sequence
        others = [i for i, name in enumerate(names) if name.startswith("sample") and i != found["individual"]]
        found |= {"sequence": others[0]} if others else {}
    return found


def _cell(row: Sequence[str], place: int | None) -> str:
    return row[place] if place is not None and place < len(row) else ""


def _with_genomes(entries: list[Entry], title: str, samples_source: str) -> tuple[list[Entry], list[str]]:
    ploidy = from_genomes([(name_key(entry.species), entry.ploidy) for entry in entries if entry.ploidy.strip()])
    if ploidy is None:
        raise InputError(
            f"{samples_source}: found no column for ploidy, and the column {title!r} does not give it. Add one."
        )
    said = f"{samples_source}: there is no column for ploidy, so it was worked out from the column {title!r}. Check it, or add one."
    return [x._replace(ploidy=str(ploidy[name_key(x.species)]) if x.ploidy.strip() else "") for x in entries], [said]


def samples_from_cells(cells: Sequence[tuple[int, Sequence[str]]], source: str, known: Collection[str] = ()) -> Samples:
    """From numbered rows of cells, among which the header is looked for. The `known` names of sequences tell which of
    several columns holds them."""
    cells = [(number, row) for number, row in cells if any(cell.strip() for cell in row)]

    # The header is the early row that names the most columns.
    start = max(range(min(len(cells), 50)), key=lambda index: len(find_columns(cells[index][1])), default=0)
    line, header = cells[start] if cells else (1, [])
    columns = find_columns(header)
    titles = list(map(_folded, header))
    if missing := [column for column in COLUMNS if column not in columns]:
        raise InputError(
            f"{source}, line {line}: found no column for {', '.join(missing)}. "
            "The table needs a header with the columns sequence, individual, species and ploidy."
        )

    # Comments and repeats of the header are skipped.
    body = [
        (number, row)
        for number, row in cells[start + 1 :]
        if not (row[0].lstrip().startswith("#") and not all(_cell(row, k) for k in columns.values()))
        and list(map(_folded, row)) != titles
    ]

    # If the sequence column has none of the known names and another has, take that one.
    warnings = []
    hits = [sum(name_key(_cell(row, place)) in known for _, row in body[:2000]) for place in range(len(header))]
    if (
        not hits[columns["sequence"]]
        and (best := max(set(range(len(hits))) - {*columns.values()}, key=hits.__getitem__, default=None)) is not None
        and hits[best]
    ):
        warnings.append(
            f"{source}: the names of the sequences were taken from the column {header[best]!r}, not {header[columns['sequence']]!r}."
        )
        columns["sequence"] = best
    places = [
        *(columns[column] for column in COLUMNS),
        next((titles.index(name) for name in SUBGENOMES if name in titles), None),
        titles.index("reads") if "reads" in titles else None,
    ]
    entries = [Entry(f"{source}, line {number}", *(_cell(row, place) for place in places)) for number, row in body]
    if titles[columns["species"]] == "population":
        warnings.append(f"{source}: there is no column for the species, so each population was taken for one.")
    gives_sets = all(re.search(r"(?i)\d\s*[x×]|ploid", entry.ploidy) for entry in entries)
    if titles[columns["ploidy"]].endswith("genome") and not gives_sets:
        entries, said = _with_genomes(entries, header[columns["ploidy"]], source)
        warnings += said
    if "guess" in titles and (guessed := sum(bool(_cell(row, titles.index("guess")).strip()) for _, row in body)):
        warnings.append(
            f"{source}: {guessed} of its rows are still marked as guesses. Check each, and then empty its cell in the column 'guess'."
        )
    samples = samples_from_rows(entries, source)
    samples.warnings.extend(warnings)
    return samples
