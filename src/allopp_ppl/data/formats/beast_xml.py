"""The data of an AlloppNET or AlloppMUL analysis in a BEAST 1 XML file."""

from xml.etree.ElementTree import Element

from allopp_ppl.data.formats.alignment import Alignment, Row
from allopp_ppl.data.table.samples import Samples, samples_from_rows
from allopp_ppl.errors import InputError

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
    return Row(_name(sequence.find("taxon")), (sequence.text or "") + "".join(child.tail or "" for child in sequence))


def _advice(root: Element, source: str) -> str:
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


def read_beast(root: Element, source: str, notes: list[str]) -> tuple[list[Alignment], Samples | None]:
    alignments = [
        Alignment(
            _name(each) or f"locus{number}",
            f"{source} (alignment {_name(each)})",
            tuple(map(_row, each.findall("sequence"))),
        )
        for number, each in enumerate((each for each in root.iter("alignment") if not each.get("idref")), 1)
    ]
    if not alignments:
        raise InputError(f"{source}: there is no <alignment> in it. Give a BEAST 1 file of AlloppNET or AlloppMUL.")
    rows = [
        (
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
    return alignments, samples_from_rows(rows, source) if rows else None
