"""The answers to what a user asked besides: the mothers, the origins within a species, and hypotheses."""

from itertools import groupby
from math import exp
from operator import itemgetter
from typing import Any

from allopp_ppl.results.summaries.parents import lineage_in_words
from allopp_ppl.results.summaries.strays import LIKELY

WORTH_TELLING = 0.05


def _named(lineage: list[str]) -> str:
    return lineage_in_words(tuple(lineage), False)


def _alternatives(said: list[str]) -> str:
    return said[0] + (f" (or {'; or '.join(said[1:])})" if said[1:] else "")


def mothers(summary: dict[str, Any]) -> list[str]:
    if not (plastid := summary.get("plastid")):
        return []
    lines = []
    for species, rows in plastid["mothers"].items():
        said = _alternatives([f"{_named(row['lineage'])}, p = {row['probability']:.2f}" for row in rows[:3]])
        lacks = species in plastid["without_sequence"]
        lines.append(
            f"The mother of {species} is {said}" + (". It has no plastid sequence of its own." if lacks else "")
        )
    polyploids = plastid["mothers"].keys()
    return lines + [
        f"The plastid of {row['individual']} ({row['species']}) fits {'no parent' if row['species'] in polyploids else 'another species'}"
        f", p = {row['probability']:.2f}: it is nearest to {_named(row['nearest'])}. That may be capture, or a swapped label. The network "
        "does not rest on it."
        for row in plastid["strays"]
        if row["probability"] >= LIKELY
    ]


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
