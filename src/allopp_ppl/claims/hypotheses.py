"""A user's statement about origins or flows, and whether a species history bears it out."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from allopp_ppl.claims.flows import Ends, ends_of
from allopp_ppl.claims.parentage import parentage
from allopp_ppl.errors import InputError
from allopp_ppl.trees.network import Network
from allopp_ppl.trees.taxa import Taxa

FORMS = (
    'Write "z = a x b" for parents, "z = a+b x c" for the ancestor of a and b, "z = a x ?" for any second one, "y & z" for '
    'one origin, or "e > d" for a flow from e to d.'
)


class Hypothesis(NamedTuple):
    species: tuple[str, ...]  # one with its `parents`, or several that share their latest hybridization
    parents: tuple[frozenset[str], ...] = ()  # the sampled species nearest to each; empty for any
    flow: Ends | None = None  # in place of both

    def holds(self, taxa: Taxa, network: Network, names: list[str]) -> bool:
        """`names` has the species of each tip."""
        if self.flow:
            species = list(dict.fromkeys(names))
            return any(ends_of(taxa, species, network, flow) == self.flow for flow in network.flows)
        if not self.parents:
            return len({network.origin(names.index(name)) for name in self.species}) == 1
        found = [frozenset(parent.lineage) for parent in parentage(taxa, network, names, self.species[0]).parents]
        for stated in filter(None, self.parents):
            if stated not in found:
                return False
            found.remove(stated)
        return True


def parse_hypothesis(text: str, subgenomes: Mapping[str, int], is_network: bool) -> Hypothesis:
    by_key = {name.replace(" ", "_"): name for name in subgenomes}

    def species(words: str, separator: str) -> tuple[str, ...]:
        keys = ["_".join(word.split()) for word in words.split(separator)]
        if unknown := [key for key in keys if key not in by_key]:
            raise InputError(f"The hypothesis {text!r}: there is no species {unknown[0]!r}. {FORMS}")
        return tuple(by_key[key] for key in keys)

    if len(ends := re.split("-?>|→", text)) > 1:
        donor, receiver, *more = (tuple(sorted(set(species(end, "+")))) for end in ends)
        if more or set(donor) & set(receiver):
            raise InputError(f"The hypothesis {text!r} is not understood. {FORMS}")
        return Hypothesis((), flow=(donor, receiver))
    subject, equals, rest = text.partition("=")
    polyploids = species(subject, "&")
    parts = re.split(r"\s+[x×]\s+|\s*×\s*", rest.strip()) if equals else []
    parents = tuple(frozenset(() if part == "?" else species(part, "+")) for part in parts)
    if diploids := [name for name in polyploids if subgenomes[name] == 1]:
        raise InputError(f"The hypothesis {text!r}: {diploids[0]} has one subgenome, and so no hybrid origin.")
    if not equals and not is_network:
        raise InputError(f"The hypothesis {text!r}: AlloppMUL has no origins to share. Run with --model net.")
    expected = 2 if is_network else subgenomes[polyploids[0]]
    if (len(set(polyploids)) > 1) == bool(equals) or (equals and (len(parents) != expected or not any(parents))):
        raise InputError(f"The hypothesis {text!r} is not understood. {FORMS}")
    return Hypothesis(polyploids, parents)
