"""The data of an AlloppNET or AlloppMUL analysis in a BEAST 1 XML file, and the alignments of any other BEAST file."""

import re
from xml.etree.ElementTree import Element

from allopp_ppl.data.formats.alignment import Alignment, Row, side_by_side
from allopp_ppl.data.formats.charsets import Charset, Scheme
from allopp_ppl.data.formats.text import tidy
from allopp_ppl.data.table.samples import Entry, Samples, samples_from_rows
from allopp_ppl.errors import InputError, listing

SETTINGS = {
    "the substitution models (see --substitution)": ("HKYModel", "hkyModel", "gtrModel", "TN93Model"),
    "gamma rates and invariant sites (see --gamma-categories)": ("gammaShape", "proportionInvariant"),
    "the clocks (see --clock and --reference-locus)": ("strictClockBranchRates", "discretizedBranchRates"),
    "the priors (see --priors)": ("prior",),
    "the operators, which are tuned automatically": ("operators",),
    "the chain's length and logs (see --target-ess)": ("mcmc",),
}


def _name(element: Element | None) -> str:
    return "" if element is None else element.get("idref") or element.get("id") or ""


def _row(sequence: Element) -> Row:
    bases = sequence.get("value") or (sequence.text or "") + "".join(child.tail or "" for child in sequence)
    return Row(sequence.get("taxon") or _name(sequence.find("taxon")), bases)


def _filter(element: Element) -> str | None:
    """The sites that BEAST 1's patterns or BEAST 2's filtered alignment take, as NEXUS would write them."""
    if (text := element.get("filter")) is not None:
        ranges = []
        for part in text.split(","):
            first, last, step = [*re.split(r"[-:\\]", part.replace(" ", "")), "", ""][:3]
            ranges.append(part if part.strip().isdecimal() else f"{first or 1}-{last or '.'}\\{step or 1}")
        return " ".join(ranges)
    if element.tag == "patterns" and element.attrib.keys() & {"from", "to", "every"}:
        return f"{element.get('from', 1)}-{element.get('to', '.').replace('-1', '.')}\\{element.get('every', 1)}"
    return None


def _schemes(root: Element, source: str) -> dict[str, Scheme]:
    """By the name of the alignment that they divide."""
    schemes: dict[str, Scheme] = {}
    for number, element in enumerate(root.iter()):
        if sites := _filter(element):
            whole = element.get("data", "").lstrip("@") or _name(next(iter(element), None))
            name = _name(element).removesuffix(".patterns") or f"{whole}_{number}"
            schemes.setdefault(whole, Scheme(source)).charsets.append(Charset(name, sites, 1))
    return schemes


def _reference(element: Element, *tags: str) -> str:
    """What BEAST 2 names in an attribute, and BEAST 1 in a child."""
    named = (element.get(tag, "").lstrip("@") or _name(element.find(tag)) for tag in tags)
    return next(filter(None, named), "")


def _joined_by_tree(root: Element, alignments: list[Alignment], notes: list[str]) -> list[Alignment]:
    """Alignments that share a gene tree are one locus. If all do, the file is of a concatenation, which says nothing of linkage."""
    patterns = {_name(each): _reference(each, "alignment") for each in root.iter("patterns") if each.get("id")}
    tree_of = {
        patterns.get(data, data): tree
        for each in root.iter()
        if (tree := _reference(each, "tree", "treeModel")) and (data := _reference(each, "data", "patterns"))
    }
    groups: dict[str, list[Alignment]] = {}
    for alignment in alignments:
        groups.setdefault(tree_of.get(alignment.locus, alignment.locus), []).append(alignment)
    if len(groups) == 1:
        return alignments
    loci = []
    for tree, group in groups.items():
        name = tree.rpartition(":")[2].removesuffix(".treeModel")
        loci.append(side_by_side(name, group) if len(group) > 1 else group[0])
        if len(group) > 1:
            notes.append(
                f"{listing([each.locus for each in group])} share a tree in the BEAST file, so they make the one locus {name}."
            )
    return loci


def taxon_sets(root: Element) -> dict[str, str]:
    """Each sequence's species in a StarBEAST file, of BEAST 1 or 2."""
    sets = [*root.iter("sp"), *(each for whole in root.iter("taxonset") for each in whole.findall("taxon"))]
    return {tidy(_name(taxon)): _name(each) for each in sets for taxon in each.findall("taxon")}


def _advice(root: Element, source: str) -> str:
    if root.find(".//apsp") is None:
        species = ", and `allopp init` takes the species from its taxon sets" * bool(taxon_sets(root))
        return f"{source}: only its alignments were read. It gives no individuals or ploidies, so it needs a samples table{species}."
    tags = {element.tag for element in root.iter()}
    lost = [what for what, marks in SETTINGS.items() if tags.intersection(marks)]
    network = next((element for element in root.iter("alloppSpeciesNetwork") if element.get("id")), None)
    if network is None:
        flags = "--model mul"
    elif network.get("oneHybridization", "").lower() == "true":
        flags = "--model net --network-prior events --hybridizations 1"
    else:
        flags = "--model net --network-prior events --hybridizations infer --priors beast"
    return (
        f"{source}: read the alignments, individuals, species and ploidies. Not taken over: "
        f"{'; '.join([f'the species model (for the same, give {flags})', *lost])}."
    )


def read_beast(root: Element, source: str, notes: list[str]) -> tuple[list[tuple[Alignment, Scheme]], Samples | None]:
    alignments = []
    blocks = [each for each in root.iter() if each.tag in ("alignment", "data") and each.find("sequence") is not None]
    for number, block in enumerate(blocks, 1):
        kind = block.get("dataType") or next(
            (child.tag for child in block if child.tag.endswith("DataType")), "nucleotide"
        )
        place = f"{source} (alignment {_name(block)})"
        if kind.lower().startswith(("nucleotide", "dna")):
            sequences = tuple(map(_row, block.findall("sequence")))
            alignments.append(Alignment(_name(block) or f"locus{number}", place, sequences))
        else:
            notes.append(f"{place}: it holds {kind[:40]} data, and was left out.")
    if not alignments:
        raise InputError(
            f"{source}: there is no <alignment> of DNA in it. Give a BEAST 1 file of AlloppNET or AlloppMUL."
        )
    rows = [
        Entry(
            f"{source}, species {_name(species)}",
            _name(taxon),
            _name(individual),
            _name(species),
            species.get("ploidylevel", ""),
        )
        for species in root.iter("apsp")
        for individual in species.findall("individual")
        for taxon in individual.findall("taxon")
    ]
    notes.append(_advice(root, source))
    schemes = _schemes(root, source)
    divided = [(each, schemes[each.locus]) for each in alignments if each.locus in schemes]
    whole = _joined_by_tree(root, [each for each in alignments if each.locus not in schemes], notes)
    return divided + [(each, Scheme(source)) for each in whole], samples_from_rows(rows, source) if rows else None
