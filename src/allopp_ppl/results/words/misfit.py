"""A misfit in words: how large it is, what is likely behind it, and whether the parents are in doubt."""

from typing import Any

from allopp_ppl.data.reads.switches import AGREEMENT
from allopp_ppl.errors import listing

MOST_ROWS = 3


def _among(rows: list[dict[str, Any]], key: str) -> list[str]:
    return list(dict.fromkeys(name for row in rows for name in row[key]))


def parents_in_doubt(summary: dict[str, Any]) -> list[str]:
    return _among(summary.get("misfits", []), "bears_on")


def _size(row: dict[str, Any]) -> str:
    species = row["species"]
    if row["statistic"] == AGREEMENT:
        return (
            f"Where two copies in {species[0]} differ, the odds that neighbouring sites side with the same parent are "
            f"{row['ratio']:.2f} times those of whole haplotypes."
        )
    who = " and ".join(species) if len(species) > 1 else f"the copies in an individual of {species[0]}"
    scaled = ", relative to the others," * row["statistic"].endswith("distance")
    return f"Between {who}, the {row['statistic']}{scaled} is {row['ratio']:.2f} times that of the fitted model."


def _flags_to_try(summary: dict[str, Any]) -> str:
    settings = summary["settings"]
    flags = {
        "--hybridizations infer": settings["hybridizations"] not in (None, "infer") and len(summary["parents"]) > 1,
        "--root free": settings.get("root") == "diploids",
        "--strays on": settings.get("strays") != "on",
    }
    remedy = " or ".join(flag for flag, may_help in flags.items() if may_help)
    return f"Try {remedy}." if remedy else ""


def causes(summary: dict[str, Any]) -> list[str]:
    """A line for each cause, that of the worst misfit first."""
    lines = []
    for cause in dict.fromkeys(row["cause"] for row in summary["misfits"]):
        rows = [row for row in summary["misfits"] if row["cause"] == cause]
        species = listing(_among(rows, "cause_in"))
        if cause == "gene flow":
            pairs = list(dict.fromkeys(" and ".join(row["cause_in"]) for row in rows))
            lines.append(
                f"A likely cause is gene flow between {'; between '.join(pairs[:MOST_ROWS])}. Contamination looks the same. "
                + (
                    "Try --gene-flow infer."
                    if summary["settings"].get("gene_flow", "off") == "off"
                    else "To see whether the answer hangs on it, run without one of the two."
                )
            )
        elif cause == "phasing":
            lines.append(
                f"A likely cause is the phasing of {species}: the sequences pass from one subgenome to another along a locus. "
                "Give --reads mosaic."
            )
        elif cause == "rates":
            is_on = summary["settings"].get("lineage_rates") == "on"
            remedy = "Name an --outgroup, or widen the prior of lineage_sd." if is_on else "Try --lineage-rates on."
            lines.append(f"A likely cause is unequal rates among {species}. {remedy}")
        else:
            advice = "" if _flags_to_try(summary) else " Check their ploidies and labels, and try --clock relaxed."
            lines.append(f"No cause is known for the misfit of {listing(_among(rows, 'species'))}.{advice}")
    return lines


def fit(summary: dict[str, Any]) -> list[str]:
    if summary["network_fits"] is not False:
        return ["The network fits the distances between the species."] if summary["network_fits"] else []
    rows = summary["misfits"]
    said = f"The network does NOT fit {listing(_among(rows, 'species'))}"
    if doubted := parents_in_doubt(summary):
        said += f". That bears on the parents of {listing(doubted, 20)}, whose probabilities hold only among histories that are all wrong."
    else:
        said += ". That is too small, or too far from their legs, to change any polyploid's parents, but heights may be off."
    return [f"{said} {_flags_to_try(summary)}".strip(), *causes(summary), *map(_size, rows[:MOST_ROWS])]


def contradictions(summary: dict[str, Any]) -> list[str]:
    return [
        f"The data CONTRADICT a constraint, {row['constraint']}: {row['loci_against']:.0f} loci join {row['species']} to "
        f"{row['nearer_to']} first, and {row['loci_for']:.0f} to {row['held_with']}. The answer obeys it all the same. Run without it."
        for row in summary.get("contradicted_constraints", [])[:MOST_ROWS]
    ]
