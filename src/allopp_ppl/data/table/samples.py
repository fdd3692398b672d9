"""The samples table: which individual and species each sequence comes from."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from allopp_ppl.data import limits
from allopp_ppl.data.dataset import Sample
from allopp_ppl.data.formats.text import name_key, shorten, tidy
from allopp_ppl.errors import InputError

COLUMNS = {  # the earlier name wins where a table has several
    "sequence": "sequence sequencename sequenceid seq seqname seqid header label tip tiplabel allele id name accession",
    "individual": "individual individualid individualname ind indiv specimen specimenid sample sampleid samplename voucher plant accession",
    "species": "species speciesname taxon taxonname taxa sp population",
    "ploidy": "ploidy ploidylevel ploidies cytotype genome subgenome",
}
PLOIDY_WORDS = {
    "ha": 1,
    "mono": 1,
    "di": 2,
    "tri": 3,
    "tetra": 4,
    "penta": 5,
    "hexa": 6,
    "hepta": 7,
    "octo": 8,
    "octa": 8,
    "deca": 10,
    "dodeca": 12,
}


@dataclass(frozen=True)
class Samples:
    source: str
    by_key: dict[str, Sample]
    ploidy: dict[str, int]


def _ploidy(text: str) -> int | None:
    text = text.casefold().replace(" ", "").replace("×", "x")
    if number := re.fullmatch(r"(?:2n=)?(\d{1,3})(?:[.,]0+)?(?:e\+?0+)?[xn]?", text):
        return int(number[1])
    return PLOIDY_WORDS.get(text.removeprefix("allo").removesuffix("ploid")) if text.endswith("ploid") else None


def samples_from_rows(rows: Iterable[tuple[str, str, str, str, str]], source: str) -> Samples:
    """From rows of place, sequence, individual, species and ploidy."""
    samples, problems, spelling = Samples(source, {}, {}), [], dict[str, str]()
    reported: set[str] = set()
    for place, *cells in rows:
        sequence, individual, species, stated = map(tidy, cells)
        if empty := [column for column, cell in zip(COLUMNS, cells, strict=True) if not cell.strip()]:
            problems.append(f"{place}: no {' and no '.join(empty)} is given. Fill in the row, or remove it.")
            continue
        species = spelling.setdefault(name_key(species), species)
        individual = spelling.setdefault(f"{name_key(species)} {name_key(individual)}", individual)
        ploidy, sample, fault = _ploidy(stated), Sample(sequence, individual, species), ""
        if ploidy is None:
            fault = f"the ploidy {shorten(stated)}, which is not understood. Write it as 4, 4x or tetraploid."
        elif ploidy % 2 or not 2 <= ploidy <= limits.PLOIDY:
            fault = f"ploidy {ploidy}. Only even ploidies from 2 to {limits.PLOIDY} are modelled: correct it, or leave the species out."
        elif samples.ploidy.setdefault(species, ploidy) != ploidy:
            fault = f"ploidy {ploidy} here but {samples.ploidy[species]} above. Give each cytotype a species name of its own."
        if fault and species not in reported:
            reported.add(species)
            problems.append(f"{place}: the species {shorten(species)} has {fault}")
        if samples.by_key.setdefault(name_key(sequence), sample)[1:] != sample[1:]:
            problems.append(
                f"{place}: the sequence {shorten(sequence)} is listed above for another individual. Keep one row."
            )
    if not samples.by_key and not problems:
        problems.append(f"{source}: the table has no rows. List one sequence a row.")
    if problems:
        raise InputError(*problems)
    return samples


def _folded(cell: str) -> str:
    return re.sub(r"\(.*|[\W_]", "", cell.casefold())


def find_columns(header: Sequence[str]) -> dict[str, int]:
    names, found = [_folded(cell) for cell in header], dict[str, int]()
    for column, aliases in COLUMNS.items():
        places = [names.index(alias) for alias in aliases.split() if alias in names]
        if free := [place for place in places if place not in found.values()]:
            found[column] = free[0]
    if "sequence" not in found and "individual" in found:  # "sample" beside "individual" names the sequence
        others = [i for i, name in enumerate(names) if name.startswith("sample") and i != found["individual"]]
        found |= {"sequence": others[0]} if others else {}
    return found


def samples_from_cells(cells: Sequence[tuple[int, Sequence[str]]], source: str) -> Samples:
    """From numbered rows of cells, among which the header is looked for."""
    cells = [(number, row) for number, row in cells if any(cell.strip() for cell in row)]
    start = max(range(min(len(cells), 50)), key=lambda index: len(find_columns(cells[index][1])), default=0)
    line, header = cells[start] if cells else (1, [])
    columns = find_columns(header)
    if missing := [column for column in COLUMNS if column not in columns]:
        raise InputError(
            f"{source}, line {line}: found no column for {', '.join(missing)}. "
            "The table needs a header with the columns sequence, individual, species and ploidy."
        )
    rows = []
    for number, row in cells[start + 1 :]:
        values = [row[columns[column]] if columns[column] < len(row) else "" for column in COLUMNS]
        is_remark = row[0].lstrip().startswith("#") and not all(values)
        if not is_remark and list(map(_folded, row)) != list(map(_folded, header)):
            rows.append([f"{source}, line {number}", *values])
    if _folded(header[columns["ploidy"]]).endswith("genome"):  # AlloppDT's table: a letter for each subgenome
        letters: dict[str, set[str]] = {}
        for _, _, _, species, letter in rows:
            letters.setdefault(name_key(species), set()).add(letter.strip().upper())
        rows = [[*row[:4], str(2 * len(letters[name_key(row[3])])) if row[4].strip() else ""] for row in rows]
    return samples_from_rows([(a, b, c, d, e) for a, b, c, d, e in rows], source)
