"""The cells of a samples table: from text with any usual separator, from a workbook, or from Python objects."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Collection, Iterable, Mapping
from itertools import islice
from os import PathLike
from pathlib import Path
from typing import Any

from allopp_ppl.data import limits
from allopp_ppl.data.formats.text import decode, read_bytes
from allopp_ppl.data.table.samples import COLUMNS, Samples, find_columns, samples_from_cells
from allopp_ppl.errors import InputError

Cells = list[tuple[int, list[str]]]
MOST_ROWS = 500_000
MOST_COLUMNS = 200
FORMULA_START = ("=", "+", "-", "@")


def as_text_cell(text: str) -> str:
    """Keep a spreadsheet from running a name as a formula. The reader takes the apostrophe off again."""
    return "'" + text if text.lstrip("'").startswith(FORMULA_START) else text


def write_table(path: Path, rows: Iterable[Iterable[Any]]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        cells = ([as_text_cell(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)
        csv.writer(file, delimiter="\t", lineterminator="\n").writerows(cells)


def _text_of(value: Any) -> str:
    if value is None or value != value:
        return ""
    text = str(int(value) if isinstance(value, float) and value.is_integer() else value).strip()
    return text[1:] if text.startswith("'") and text.lstrip("'").startswith(FORMULA_START) else text


def _header_score(cells: Cells) -> int:
    return max((len(find_columns(row)) for _, row in cells[:50]), default=0)


def _split(text: str, separator: str, source: str, rows: int) -> Cells:
    if separator == " ":
        text = re.sub(r"(?m)^[ \t]+", "", text).replace("\t", " ")
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        return [(reader.line_num, [_text_of(cell) for cell in row]) for row in islice(filter(None, reader), rows)]
    except csv.Error as error:
        raise InputError(
            f"{source}, line {reader.line_num}: not a table ({error}). Look for an unclosed quote."
        ) from None


def _with_row_names(cells: Cells, separator: str) -> Cells:
    """R's `write.table` gives every row a name, and the header no cell for it."""
    if len(cells) < 2 or not all(len(row) == len(cells[0][1]) + 1 and row[-1] for _, row in cells[1:]):
        return cells
    names = [row[0] for _, row in cells[1:]]
    has_sequences = "sequence" in find_columns(cells[0][1])
    if len(set(names)) < len(names) or not (all(map(str.isdecimal, names)) or (separator != " " and not has_sequences)):
        return cells
    return [(cells[0][0], ["" if has_sequences else "sequence", *cells[0][1]]), *cells[1:]]


def _from_text(text: str, source: str) -> Cells:
    separator = max("\t,;| ", key=lambda each: _header_score(_split(text[:100_000], each, source, 50)))
    cells = _split(text, separator, source, MOST_ROWS + 1)
    cells = _with_row_names(cells, separator)
    if separator == " ":  # a name with a space in it would shift the columns without a word
        header = max(cells[:50], key=lambda row: len(find_columns(row[1])), default=(0, []))
        width = max((place + 1 for place, cell in enumerate(header[1]) if cell), default=0)
        for number, row in cells:
            if number > header[0] and any(row[width:]) and len(find_columns(header[1])) == len(COLUMNS):
                raise InputError(
                    f"{source}, line {number}: more words than columns. Quote names with spaces, or use tabs."
                )
    return cells


def _from_workbook(content: bytes, source: str) -> Cells:
    import openpyxl

    try:
        size = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist())
        limits.enforce(source, "bytes (unpacked)", size, limits.TABLE_BYTES, "Save the table as CSV.")
        with warnings.catch_warnings(action="ignore"):
            sheets = [
                [
                    (number, [_text_of(value) for value in row])
                    for number, row in enumerate(
                        islice(sheet.iter_rows(max_col=MOST_COLUMNS, values_only=True), MOST_ROWS + 1), 1
                    )
                    if row.count(None) < len(row)
                ]
                for sheet in openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True).worksheets
            ]
    except InputError:
        raise
    except Exception as error:  # openpyxl lets the errors of zipfile, zlib and its XML parser through
        raise InputError(f"{source}: not a readable .xlsx workbook ({error}). Save it again, or as CSV.") from None
    return max(sheets, key=_header_score, default=[])


def samples_from_bytes(content: bytes, source: str, notes: list[str], known: Collection[str] = ()) -> Samples:
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{source}: an Excel file in the old format. Save it as .xlsx or CSV.")
    is_workbook = content.startswith(b"PK\x03\x04")
    cells = _from_workbook(content, source) if is_workbook else _from_text(decode(content, source, notes), source)
    limits.enforce(source, "rows", len(cells), MOST_ROWS, "List each sequence name once.")
    return samples_from_cells(cells, source, known)


def read_samples(table: Any, notes: list[str], known: Collection[str] = ()) -> Samples:
    """From a path, a pandas table, a list of dictionaries, a dictionary of columns, or one keyed by sequence."""
    if isinstance(table, str | PathLike):
        return samples_from_bytes(read_bytes(Path(table), limits.TABLE_BYTES), str(table), notes, known)
    if hasattr(table, "to_dict") and hasattr(table, "columns"):
        table = (table.reset_index() if table.index.name else table).astype(object)
        table = table.where(table.notna(), None).to_dict("records")
    try:
        if isinstance(table, Mapping) and len(find_columns(list(map(str, table)))) == len(COLUMNS):
            table = [dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)]
        elif isinstance(table, Mapping):
            table = [
                {"sequence": name, **row} if isinstance(row, Mapping) else (name, *row) for name, row in table.items()
            ]
        records = [
            row
            if isinstance(row, Mapping)
            else dict(zip([*COLUMNS, "subgenomes", "reads"][: max(len(row), 4)], row, strict=True))
            for row in table
        ]
    except (TypeError, ValueError):
        raise InputError(
            "samples: give a file, a pandas table, or rows of sequence, individual, species and ploidy."
        ) from None
    header = list(dict.fromkeys(column for record in records for column in record))
    rows = [list(map(str, header)), *([_text_of(record.get(column)) for column in header] for record in records)]
    return samples_from_cells(list(enumerate(rows, 1)), "the samples table", known)
