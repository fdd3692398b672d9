"""Ploidies as people write them."""

import re

from allopp_ppl.data import limits
from allopp_ppl.data.formats.text import shorten

WORDS = "ha:1 mono:1 di:2 tri:3 tetra:4 penta:5 hexa:6 hepta:7 octo:8 octa:8 nona:9 deca:10 dodeca:12"
PLOIDY_WORDS = {word: int(number) for word, number in (pair.split(":") for pair in WORDS.split())}
COUNT = r"2?n=(?:ca?\.?)?\d{1,4}"  # of chromosomes
REMEDY = "Write the ploidy as 4, 4x, 2n=4x=28 or tetraploid."


def _plain(text: str) -> str:
    return text.casefold().replace(" ", "").replace("×", "x")


def counts_sets(cells: list[str]) -> bool:
    """Whether a column's 2n=4 means four sets, as it must where it also has 2n=2: no plant has two chromosomes."""
    return any(_plain(cell) == "2n=2" for cell in cells)


def read_ploidy(text: str, sets: bool) -> int | str:
    """The ploidy, or what is wrong with it."""
    plain = _plain(text)
    ploidy = None
    # Several ways in one cell, as in "tetraploid (2n = 28)", must agree.
    if len(ways := list(filter(None, re.split(r"[()\[\];/]|,(?!0)", plain)))) > 1:
        readings = {read_ploidy(way, sets) for way in ways if not re.fullmatch(COUNT, way)}
        if len(readings) == 1 and isinstance(agreed := readings.pop(), int):
            return agreed
    if re.fullmatch(COUNT, plain) and not (sets and plain.startswith("2n")):
        return f"the ploidy {shorten(text)}, which is a chromosome count. {REMEDY}"
    if number := re.fullmatch(r"(?:2n=)?(\d{1,3})(?:[.,]0+)?(?:e\+?0+)?[xn]?", plain) or re.fullmatch(
        r"(?:2n=)?(\d{1,2})x=\d{1,4}", plain
    ):
        ploidy = int(number[1])
    elif plain.endswith("ploid"):
        ploidy = PLOIDY_WORDS.get(plain.removeprefix("allo").removesuffix("ploid"))
    if ploidy is None:
        return f"the ploidy {shorten(text)}, which is not understood. {REMEDY}"
    if not 1 <= ploidy <= limits.PLOIDY:
        return f"ploidy {ploidy}. Ploidies from 1 to {limits.PLOIDY} are modelled. If that is a chromosome count, give the number of sets."
    return ploidy


def from_genomes(cells: list[tuple[str, str]]) -> dict[str, int] | None:
    """Each species' ploidy from a column of genomes: formulas such as AABB, or AlloppDT's one letter for each subgenome."""
    letters: dict[str, set[str]] = {}
    for species, cell in cells:
        letters.setdefault(species, set()).add(cell.strip())
    every = set().union(*letters.values())
    if all(re.fullmatch("[A-Za-z]", cell) for cell in every):
        return {species: 2 * len({cell.upper() for cell in own}) for species, own in letters.items()}
    sets = {species: [re.findall("[A-Z][a-z0-9']?", cell) for cell in own] for species, own in letters.items()}
    if all(re.fullmatch("(?:[A-Z][a-z0-9']?){2,16}", cell) for cell in every) and all(
        len(own) == 1 for own in sets.values()
    ):
        if any(len(set(own[0])) < len(own[0]) for own in sets.values()):
            return {species: len(own[0]) for species, own in sets.items()}
    return None
