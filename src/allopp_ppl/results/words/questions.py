"""The answers to what a user asked besides: the mothers, the origins within a species, and hypotheses."""

from itertools import groupby
from math import exp
from operator import itemgetter
from typing import Any

from allopp_ppl.errors import listing
from allopp_ppl.results.summaries.parents import lineage_in_words
from allopp_ppl.results.summaries.strays import LIKELY

WORTH_TELLING = 0.05


def _named(lineage: list[str]) -> str:
    return lineage_in_words(tuple(lineage), False)


def _alternatives(said: list[str]) -> str:
    return said[0] + (f" (or {'; or '.join(said[1:])})" if said[1:] else "")


def _strays(plastid: dict[str, Any]) -> list[str]:
    """The individuals of a species that are alike in this share a line."""
    groups: dict[tuple[str, str], list[dict[str, Any]]] = {}
    for row in plastid["strays"]:
        if row["probability"] >= LIKELY:
            groups.setdefault((row["species"], _named(row["nearest"])), []).append(row)
    return [
        f"The plastid of {species} ({listing([row['individual'] for row in rows])}) is nearest to {nearest}, and cannot have come "
        f"down this network, p = {min(row['probability'] for row in rows):.2f}. That may be capture, a swapped label, or an origin "
        "that the nuclear loci have missed. The network does not rest on it."
        for (species, nearest), rows in groups.items()
    ]


def mothers(summary: dict[str, Any]) -> list[str]:
    """Whose plastid a polyploid has is the surer fact, since it does not hang on the order of its hybridizations."""
    if not (plastid := summary.get("plastid")):
        return []

    def told(row: dict[str, Any], is_parent: bool) -> str:
        is_polyploid = is_parent and row["lineage"] in plastid["unsampled_polyploids"]
        name = f"a polyploid from {' and '.join(row['lineage'])}" if is_polyploid else _named(row["lineage"])
        return f"{name}, p = {row['probability']:.2f}"

    lines = []
    for species, rows in plastid["mothers"].items():
        donors = [told(row, False) for row in plastid["nearest_diploids"][species][:3]]
        fact = f"has the plastid of {_alternatives(donors)}" if donors else "has no plastid sequence of its own"
        lines.append(f"{species} {fact}. Its mother is {_alternatives([told(row, True) for row in rows[:3]])}.")
    return lines + _strays(plastid)


def origins_within(summary: dict[str, Any]) -> list[str]:
    lines = []
    for species, rows in groupby(summary.get("origins_within_species", []), itemgetter("species")):
        ranked = sorted(rows, key=itemgetter("probability"), reverse=True)
        said = [
            f"{row['origins']} origin{'s' * (row['origins'] > 1)}, p = {row['probability']:.2f}"
            for row in ranked
            if row is ranked[0] or row["probability"] >= WORTH_TELLING
        ]
        lines.append(f"The individuals of {species} have {_alternatives(said)}")
    return lines


def _factor(row: dict[str, Any]) -> str:
    if (factor := row["bayes_factor"]) is None:
        return "no Bayes factor, as the prior's draws say the same"
    if row["bound"]:
        return f"Bayes factor {row['bound']} {factor:.3g}"
    spread = exp(1.96 * row["log_error"])
    return f"Bayes factor {factor:.3g} (Monte Carlo error: {factor / spread:.3g} to {factor * spread:.3g})"


def hypotheses(summary: dict[str, Any]) -> list[str]:
    return [
        f"{row['hypothesis']}: p = {row['probability']:.2f} (prior {row['prior']:.2g}), {_factor(row)}"
        for row in summary.get("hypotheses", [])
    ]
