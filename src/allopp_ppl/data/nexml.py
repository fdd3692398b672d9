"""NeXML, as TreeBASE serves it: one locus for each DNA matrix."""

from xml.etree.ElementTree import Element

from allopp_ppl.data.alignment import Alignment, Row
from allopp_ppl.errors import InputError

TYPE = "{http://www.w3.org/2001/XMLSchema-instance}type"


def _bases(matrix: Element, row: Element) -> str:
    if (sequence := row.find("seq")) is not None:
        return sequence.text or ""
    symbol = {state.get("id"): state.get("symbol", "?") for states in matrix.iter("states") for state in states}
    cells = {cell.get("char"): symbol.get(cell.get("state"), "*") for cell in row.iter("cell")}
    return "".join(cells.get(column.get("id"), "?") for column in matrix.iter("char"))


def read_nexml(root: Element, source: str, stem: str, notes: list[str]) -> list[Alignment]:
    label = {otu.get("id"): otu.get("label") or otu.get("id", "") for otu in root.iter("otu")}
    matrices, alignments = root.findall("characters"), []
    for matrix in matrices:
        name = matrix.get("label") or matrix.get("id") or stem
        if not matrix.get(TYPE, "Dna").rpartition(":")[2].startswith(("Dna", "Rna")):
            notes.append(f"{source}: the matrix {name!r} is not DNA and was left out.")
            continue
        rows = tuple(Row(label.get(row.get("otu"), ""), _bases(matrix, row)) for row in matrix.iter("row"))
        alignments.append(Alignment(name if len(matrices) > 1 else stem, f"{source} (matrix {name})", rows))
    if not alignments:
        raise InputError(f"{source}: there is no DNA matrix in it (protein is not read). Give DNA alignments.")
    return alignments
