"""Named sets of sites, as NEXUS and RAxML write them."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from allopp_ppl.data import limits
from allopp_ppl.data.formats.text import QUOTED, name_key, shorten, unquote
from allopp_ppl.errors import InputError

Sites = Int[np.ndarray, " site"]
ITEM = re.compile(
    rf"([0-9]{{1,12}})(?:\s*+-\s*+([0-9]{{1,12}}|\.))?(?:\s*+[\\/]\s*+([0-9]{{1,9}}))?(?![^\s,])|({QUOTED}|[^\s,]++)"
)
# IQ-TREE may put a file and a kind of data before the ranges.
PREFIX = re.compile(r"\s*+(?:([^:,]++):)?\s*+(?:(?:DNA|NT|NUC|CODON\d*+)\s*+,)?", re.I)
SITES_NAMED = 10  # times the alignment's length: a bound on the work that a file can ask for


class Charset(NamedTuple):
    name: str
    definition: str
    line: int

    @property
    def file(self) -> str:
        found = PREFIX.match(self.definition)
        return unquote((found and found[1] or "").strip())


@dataclass
class Scheme:
    """What a file says about the sites of one alignment."""

    source: str
    charsets: list[Charset] = field(default_factory=list)
    subsets: list[Charset] = field(default_factory=list)  # of a CHARPARTITION
    exclusions: list[Charset] = field(default_factory=list)  # in order; one named "include" takes sites back

    def __bool__(self) -> bool:
        return bool(self.charsets or self.subsets or self.exclusions)


class Resolver:
    def __init__(self, scheme: Scheme, sites: int) -> None:
        self.source = scheme.source
        self.sites = sites
        self._named = 0
        self._by_name = {name_key(charset.name).casefold(): charset for charset in reversed(scheme.charsets)}
        self._known: dict[Charset, Sites] = {}

    def _range(self, place: str, first: str, last: str, step: str) -> Sites:
        low = int(first)
        high = self.sites if last == "." else int(last or first)
        if not 1 <= low <= high <= self.sites or int(step or 1) < 1:
            raise InputError(
                f"{place} runs from {low} to {high}, but the alignment has sites 1 to {self.sites}. Correct the range."
            )
        return np.arange(low - 1, high, int(step or 1), dtype=np.int32)

    def sites_of(self, charset: Charset, depth: int = 0) -> Sites:
        if charset in self._known:
            return self._known[charset]
        limits.check_nesting(self.source, depth)
        parts = []
        place = f"{self.source}, line {charset.line}: the charset {shorten(charset.name)}"
        for first, last, step, word in ITEM.findall(PREFIX.sub("", charset.definition, 1)):
            other = self._by_name.get(name_key(unquote(word)).casefold())
            if word and other and other != charset:
                parts.append(self.sites_of(other, depth + 1))
            elif not word or word.lower() in ("all", "*"):
                parts.append(self._range(place, *((first, last, step) if first else ("1", ".", ""))))
            else:
                raise InputError(
                    f"{place} holds {shorten(word)}, which is no range and no other charset. Write ranges as 1-500."
                )
            self._named += len(parts[-1])
            most = SITES_NAMED * max(self.sites, 100_000)
            limits.enforce(self.source, "sites in all charsets", self._named, most, "Keep one charset for each locus.")
        if not parts:
            raise InputError(f"{place} has no sites. Give it a range, such as 1-500.")
        self._known[charset] = np.unique(np.concatenate(parts))
        return self._known[charset]


def resolved_exclusions(scheme: Scheme, sites: int) -> list[Charset]:
    """As lists of sites, so that they hold without the charsets that they name."""
    resolver = Resolver(scheme, sites)
    return [each._replace(definition=" ".join(map(str, resolver.sites_of(each) + 1))) for each in scheme.exclusions]
