"""Heights, dates and population sizes, each with its unit."""

from collections.abc import Callable
from itertools import groupby
from typing import Any

from allopp_ppl.dating import in_words
from allopp_ppl.errors import listing

FEWEST_AGREEING = 30  # draws
HYBRIDIZATION_CAVEAT = (
    "The data say little about a hybridization's height beyond its two bounds: it is older than any split among its "
    "polyploids, and younger than the points where its parents left their sampled relatives."
)
ORIGINS = {  # by whether the latest is among them, and whether they are several
    (True, False): "Origin of {}",
    (True, True): "Origin of {}, with any earlier hybridization of which the same is known",
    (False, False): "An earlier hybridization behind {}",
    (False, True): "One or more earlier hybridizations behind {}",
}


def _is_averaged(summary: dict[str, Any]) -> bool:
    return summary.get("height_unit") == "average locus"


def height_unit(summary: dict[str, Any]) -> str:
    return "the average locus" if _is_averaged(summary) else summary["settings"]["reference_locus"]


def _rounded(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.0f}"


def _natural(row: dict[str, Any]) -> str:
    return f"{_rounded(row['median'])} {row['unit']} ({_rounded(row['hpd95'][0])} to {_rounded(row['hpd95'][1])})"


def _if_rough(summary: dict[str, Any], row: dict[str, Any]) -> str:
    """The stopping rule waits neither for single θ nor for dates that were asked for after the run."""
    is_rough = summary["converged"] and row["ess"] < summary["settings"]["target_ess"]
    return f" [rough: its effective sample size is {row['ess']:.0f}]" if is_rough else ""


def estimate(summary: dict[str, Any], name: str) -> str:
    shown = summary["at_average_locus"] if _is_averaged(summary) else {}
    row = shown.get(name) or summary["statistics"][name]
    text = f"{row['median']:.3g} (95% HPD {row['hpd95'][0]:.3g} to {row['hpd95'][1]:.3g}){_if_rough(summary, row)}"
    if natural := summary.get("natural_units", {}).get(name):
        text += f", or {_natural(natural)}"
    if averaged := summary.get("natural_units_at_average_locus", {}).get(name):
        text += f" if the mutation rate is that of the reference locus, {height_unit(summary)}"
        text += f"; {_natural(averaged)}{_if_rough(summary, averaged)} if it is that of the average locus"
    return text


def _range(figures: dict[str, Any], only_bounded: bool, told: Callable[[float], str]) -> str:
    if not only_bounded:
        return f"{told(figures['median'])}, 95% HPD {told(figures['hpd95'][0])} to {told(figures['hpd95'][1])}"
    lower = f", and no younger than {told(figures['at_least'])}" if figures["at_least"] else ""
    return f"no older than {told(figures['at_most'])}{lower}"


def _origin(summary: dict[str, Any], row: dict[str, Any]) -> str:
    units = summary.get("units") or {}

    def years(value: float) -> str:
        return f"{_rounded(value * units['generation_time'] / units['mutation_rate'])} years"

    text = _range(row, row["only_bounded"], lambda value: f"{value:.3g}" + (f" ({years(value)})" if units else ""))
    if "at_average_locus" in row:
        text += f"; by the average locus, {_range(row['at_average_locus'], row['only_bounded'], years)}"
    return text


def _about_dates(summary: dict[str, Any]) -> list[str]:
    reference = summary["settings"]["reference_locus"]
    if summary.get("calibrated"):
        return [f"The calibration holds at the reference locus, {reference}, and so do these heights."]
    if "natural_units_at_average_locus" not in summary:
        return []
    return [
        f"The first dates hang on the reference locus, {reference}, which is the first by name unless --reference-locus names "
        "another. Use those of the average locus unless your mutation rate was measured at that one."
    ]


def heights(summary: dict[str, Any]) -> list[str]:
    """Steps of which the same is said share a line, and so do species."""
    species_of: dict[tuple[str, str], list[str]] = {}
    for species, rows in groupby(summary.get("origins", []), lambda row: row["species"]):
        steps_of: dict[str, list[int]] = {}
        for row in rows:
            steps_of.setdefault(_origin(summary, row), []).append(row["step"])
        for said, steps in steps_of.items():
            species_of.setdefault((ORIGINS[0 in steps, len(steps) > 1], said), []).append(species)
    origins = [f"{title.format(listing(names))}: {said}" for (title, said), names in species_of.items()]
    return [f"Root: {estimate(summary, 'root_height')}", *origins, *_about_dates(summary)]


def ages(summary: dict[str, Any]) -> list[str]:
    """By stated ages. Dates by a fixed rate stand beside the heights."""
    if not summary.get("stated_ages"):
        return []
    found = summary["ages"]
    told = "{:.3g}".format
    lines = [f"Root: {_range(found['root'], False, told)}"]
    for row in found["origins"]:
        title = ORIGINS[not row["step"], False].format(row["species"])
        lines.append(f"{title}: {_range(row, row['only_bounded'], told)}")
    lines.append(f"Substitutions for each site and year at the average locus: {_range(found['rate'], False, told)}")
    lines.append(
        f"These follow from {' and '.join(map(in_words, summary['stated_ages']))}. Every clade's age is in ages.tsv."
    )
    if found["effective_draws"] < FEWEST_AGREEING:
        lines.append(
            f"Those statements CONTRADICT one another, given the sequences: only about {found['effective_draws']:.0f} draws agree "
            "with them all. Do not rely on these ages. Widen the statements, or drop one."
        )
    return list(dict.fromkeys(lines))
