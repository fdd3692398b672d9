"""NeXML, as TreeBASE serves it: one locus for each DNA matrix, or for each of its sets of sites."""

from xml.etree.ElementTree import Element

from allopp_ppl.data import limits
from allopp_ppl.data.formats.alignment import Alignment, Row
from allopp_ppl.data.formats.charsets import Charset, Scheme
from allopp_ppl.errors import InputError

TYPE = "{http://www.w3.org/2001/XMLSchema-instance}type"


def _sequences(matrix: Element) -> list[str]:
    symbol = {state.get("id"): state.get("symbol", "?") for states in matrix.iter("states") for state in states}
    rows = list(matrix.iter("row"))
    columns = [column.get("id") for column in matrix.iter("char")]
    cells = [{cell.get("char"): symbol.get(cell.get("state"), "*") for cell in row.iter("cell")} for row in rows]
    # DendroPy can write every row with columns of its own. Taken at its word, no two sequences would overlap.
    staggered = len(set().union(*cells)) == sum(map(len, cells)) and len(set(map(len, cells))) == 1
    return [
        row.findtext("seq") or "".join(own.values() if staggered else (own.get(column, "?") for column in columns))
        for row, own in zip(rows, cells, strict=True)
    ]


def _scheme(matrix: Element, source: str) -> Scheme:
    place = {column.get("id"): str(number) for number, column in enumerate(matrix.iter("char"), 1)}
    sets = [each for each in matrix.iter("set") if each.get("char", "").strip()]
    limits.check_loci(source, len(sets))
    sites = (" ".join(place.get(column, column) for column in each.get("char", "").split()) for each in sets)
    return Scheme(
        source,
        [Charset(each.get("label") or each.get("id", ""), own, 1) for each, own in zip(sets, sites, strict=True)],
    )


def read_nexml(root: Element, source: str, stem: str, notes: list[str]) -> list[tuple[Alignment, Scheme]]:
    label = {otu.get("id"): otu.get("label") or otu.get("id", "") for otu in root.iter("otu")}
    matrices = root.findall("characters")
    alignments = []
    for matrix in matrices:
        name = matrix.get("label") or matrix.get("id") or stem
        if not matrix.get(TYPE, "Dna").rpartition(":")[2].startswith(("Dna", "Rna")):
            notes.append(f"{source}: the matrix {name!r} is not DNA and was left out.")
            continue
        names = [label.get(row.get("otu"), "") for row in matrix.iter("row")]
        limits.check_sequences(source, len(names))
        rows = tuple(map(Row, names, _sequences(matrix)))
        place = f"{source} (matrix {name})"
        alignments.append((Alignment(name if len(matrices) > 1 else stem, place, rows), _scheme(matrix, place)))
    if not alignments:
        raise InputError(f"{source}: there is no DNA matrix in it (protein is not read). Give DNA alignments.")
    return alignments
