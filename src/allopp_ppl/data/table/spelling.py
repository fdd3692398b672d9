"""Names that are meant to be the same."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from difflib import SequenceMatcher
from itertools import combinations

from allopp_ppl.data.dataset import Sample
from allopp_ppl.data.formats.text import name_key, shorten

MOST_SPECIES = 400  # that are compared pair by pair
LOOK_ALIKES = str.maketrans("аеорсухіαον", "aeopcyxiaov")  # Cyrillic and Greek
COPY_LETTER = re.compile(r"(?:[_.-]|(?<=\d))[A-Za-z]$")


class Spelling:
    """Names that differ only in case, in width or in a stray dot are taken as one, with a warning."""

    def __init__(self, warnings: list[str]) -> None:
        self.warnings = warnings
        self._first = dict[tuple[str, ...], str]()
        self._said = set[tuple[str, ...]]()

    def usual(self, place: str, kind: str, name: str, within: str = "") -> str:
        folded = re.sub(r"\.?_\.?", "_", name_key(unicodedata.normalize("NFKC", name)).casefold()).rstrip(".")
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


def _skeleton(name: str) -> str:
    """Without accents and punctuation, but for what stands between two digits."""
    plain = unicodedata.normalize("NFKD", name).casefold()
    return re.sub(r"(?<!\d)[\W_]+|[\W_]+(?!\d)", "", plain.translate(LOOK_ALIKES))


def _alike_but_for_marks(source: str, kind: str, names: Iterable[str]) -> Iterator[str]:
    first: dict[str, str] = {}
    for name in sorted(names):
        if (other := first.setdefault(_skeleton(name), name)) != name:
            yield f"{source}: the {kind} {other[:80]!a} and {name[:80]!a} differ by a stray character. If that is a typo, correct it."


def suspected_typos(source: str, samples: list[Sample], ploidy: dict[str, int]) -> list[str]:
    individuals: dict[str, set[str]] = {}
    owners: dict[tuple[str, str], set[str]] = {}
    for sequence, individual, species in samples:
        individuals.setdefault(species, set()).add(individual)
        if ploidy[species] > 2:
            owners.setdefault((species, COPY_LETTER.sub("", sequence)), set()).add(individual)
    found = list(_alike_but_for_marks(source, "species", individuals))
    found += [line for own in individuals.values() for line in _alike_but_for_marks(source, "individuals", own)]
    for one, other in combinations(list(individuals)[:MOST_SPECIES], 2):
        shared = sorted(name for name in individuals[one] & individuals[other] if not name.isdecimal())
        is_slip = (
            min(len(one), len(other)) >= 4 and _is_slip(one, other) and not all(map(COPY_LETTER.search, (one, other)))
        )
        is_near = is_slip or (shared and SequenceMatcher(None, one[:100], other[:100]).ratio() > 0.85)
        if is_near and _skeleton(one) != _skeleton(other):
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
