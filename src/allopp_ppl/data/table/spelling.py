"""Names that are meant to be the same."""

import re
from difflib import SequenceMatcher
from itertools import combinations

from allopp_ppl.data.dataset import Sample
from allopp_ppl.data.formats.text import name_key, shorten

MOST_SPECIES = 400  # that are compared pair by pair
COPY_LETTER = re.compile(r"(?:[_.-]|(?<=\d))[A-Za-z]$")


class Spelling:
    """Names that differ only in case or in a stray dot are taken as one, with a warning."""

    def __init__(self, warnings: list[str]) -> None:
        self.warnings = warnings
        self._first = dict[tuple[str, ...], str]()
        self._said = set[tuple[str, ...]]()

    def usual(self, place: str, kind: str, name: str, within: str = "") -> str:
        folded = re.sub(r"\.?_\.?", "_", name_key(name).casefold()).rstrip(".")
        first = self._first.setdefault((kind, within, folded), name)
        if name_key(first) != name_key(name) and (kind, within, name) not in self._said:
            self._said.add((kind, within, name))
            self.warnings.append(
                f"{place}: the {kind} {shorten(name)} was taken to be {shorten(first)}. Spell them alike, or further apart."
            )
        return first


def _is_slip(one: str, other: str) -> bool:
    """One letter added, lost, changed or swapped with its neighbour."""
    one, other = sorted((one.casefold(), other.casefold()), key=len)
    start = next((k for k, (a, b) in enumerate(zip(one, other, strict=False)) if a != b), len(one))
    a = one[start:]
    b = other[start:]
    return (a == b[1:] or a[1:] == b[1:] or (a[:2] == b[1::-1] and a[2:] == b[2:])) and not re.search(
        r"\d", a[:1] + b[:1]
    )


def suspected_typos(source: str, samples: list[Sample], ploidy: dict[str, int]) -> list[str]:
    individuals: dict[str, set[str]] = {}
    owners: dict[tuple[str, str], set[str]] = {}
    for sequence, individual, species in samples:
        individuals.setdefault(species, set()).add(individual)
        if ploidy[species] > 2:
            owners.setdefault((species, COPY_LETTER.sub("", sequence)), set()).add(individual)
    found = []
    for one, other in combinations(list(individuals)[:MOST_SPECIES], 2):
        shared = sorted(name for name in individuals[one] & individuals[other] if not name.isdecimal())
        is_slip = (
            min(len(one), len(other)) >= 4 and _is_slip(one, other) and not all(map(COPY_LETTER.search, (one, other)))
        )
        if is_slip or (shared and SequenceMatcher(None, one[:100], other[:100]).ratio() > 0.85):
            both = f", and both have the individual {shorten(shared[0])}" if shared else ""
            found.append(
                f"{source}: the species {shorten(one)} and {shorten(other)} have nearly one name{both}. If that is a typo, correct it."
            )
    for (species, _), names in owners.items():
        if len(names) == 2 and SequenceMatcher(None, min(names)[:100], max(names)[:100]).ratio() > 0.6:
            pair = " and ".join(map(shorten, sorted(names)))
            found.append(
                f"{source}: copies of one name go to two individuals of {species}, {pair}. If that is a typo, correct it."
            )
    return found
