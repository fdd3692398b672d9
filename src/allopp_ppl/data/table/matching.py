"""Find the table's row for a sequence, whatever a pipeline has added to its name."""

import re
from collections.abc import Iterator

from allopp_ppl.data.dataset import Sample
from allopp_ppl.data.formats.alignment import Alignment
from allopp_ppl.data.formats.text import matches, name_key, shorten
from allopp_ppl.data.table.samples import Samples
from allopp_ppl.errors import InputError

VERSIONED = re.compile(r"^([A-Z]{1,6}_?\d{5,9})\.\d{1,2}$")  # a GenBank accession
SEPARATORS = r"[-_.|@:^]"


def without_locus(key: str, locus: str) -> str:
    """HybPiper, phyluce and others put the locus's name before, after or inside each sequence's."""
    words = {
        name_key(locus),
        name_key(locus).split(".")[0],
        *(word for word in re.split(r"[\s_.]", locus) if len(word) > 2),
    }
    for word in sorted(filter(None, words), key=lambda word: (-len(word), word)):
        if word.casefold() in key.casefold():
            named = re.escape(word)
            shorter = re.sub(rf"(?i)^{named}{SEPARATORS}+|{SEPARATORS}+{named}(?={SEPARATORS}|$)", "", key)
            if shorter and shorter != key:
                return shorter
    return key


def without_marks(key: str) -> str:
    """MAFFT marks a sequence that it has reversed, and BPP puts a caret before the individual."""
    return key.removeprefix("_R_").removeprefix("^")


def spellings(name: str, alignment: Alignment) -> Iterator[str]:
    """The keys under which a name may be listed, the most literal first."""
    keys = [name_key(name), *(name.split()[:1] if alignment.has_descriptions else ())]
    yield from keys
    yield from map(without_marks, keys)
    yield from (without_locus(without_marks(key), alignment.locus) for key in keys)
    yield from (side for key in keys[:1] if "^" in key for side in key.rsplit("^", 1) if side)
    yield from (VERSIONED.sub(r"\1", key) for key in keys if VERSIONED.match(key))


def continues_a_number(key: str, pattern: str) -> bool:
    """Whether the pattern takes the key only by letting `*` add digits to one of its numbers, as S1* takes S10."""
    bounded = re.sub(r"(?<=\d)(?=\\\*)", r"(?!\\d)", re.escape(pattern))
    bounded = re.sub(r"(?<=\\\*)(?=\d)", r"(?<!\\d)", bounded)
    return pattern.count("*") <= 3 and not re.fullmatch(bounded.replace(r"\*", ".*"), key)


class Matcher:
    def __init__(self, table: Samples) -> None:
        self.table = table
        self.used = set[str]()
        self.altered = dict[str, str]()
        self.overreached = dict[str, str]()  # names, and the patterns that took them by a longer number
        self._unversioned = {VERSIONED.sub(r"\1", key): key for key in table.by_key if VERSIONED.match(key)}
        self._patterns = [key for key in table.by_key if "*" in key]

    def sample_for(self, name: str, alignment: Alignment, place: str) -> Sample | None:
        """An exact name wins over a pattern."""
        by_key = self.table.by_key
        for key in spellings(name, alignment):
            key = key if key in by_key else self._unversioned.get(key, key)
            if key in by_key:
                self.used.add(key)
                if key not in (name_key(name), name.split()[0]):
                    self.altered[name] = key
                return (
                    by_key[key]._replace(sequence=name_key(name))
                    if "^" in name[1:] and key != name_key(name)
                    else by_key[key]
                )
        keys = set(spellings(name, alignment)) if self._patterns else set()
        found = [pattern for pattern in self._patterns if any(matches(key, pattern) for key in keys)]
        if others := [pattern for pattern in found if by_key[pattern][1:] != by_key[found[0]][1:]]:
            raise InputError(
                f"{place}: the sequence {shorten(name)} matches the patterns {shorten(found[0])} and {shorten(others[0])}, which "
                "are of different individuals. Narrow one, or list the sequence by its name."
            )
        self.used.update(found)
        if found and all(continues_a_number(key, each) for each in found for key in keys if matches(key, each)):
            self.overreached[name] = found[0]
        return by_key[found[0]]._replace(sequence=name) if found else None
