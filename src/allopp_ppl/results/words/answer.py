"""The answer as it is printed. The stopping rule watches each figure in it, unless the words say that it is rough."""

from collections import Counter
from itertools import combinations
from operator import itemgetter
from typing import Any

from allopp_ppl.errors import listing
from allopp_ppl.results.summaries.strays import LIKELY
from allopp_ppl.results.words import questions
from allopp_ppl.results.words.flows import flows
from allopp_ppl.results.words.heights import HYBRIDIZATION_CAVEAT, ages, height_unit, heights
from allopp_ppl.results.words.trust import MOST_LINES, QUICK, trust
from allopp_ppl.runs.convergence import STATED

CERTAIN = 0.995  # is printed as 1.00
WORTH_TELLING = 0.05
OFTEN_ALIKE = 0.25


def _stray(row: dict[str, Any]) -> str:
    chance = f"p = {row['probability']:.2f}" if row["settled"] else "but the chains have not settled how likely that is"
    return f"{row['sequence']} at {row['locus']}: {row['kind']}, {chance}"


def strays(summary: dict[str, Any]) -> list[str]:
    if summary["settings"].get("strays") != "on" or summary["stopped"] == "quick":
        return []
    likely = [row for row in summary["strays"] if row["probability"] >= LIKELY]
    if not likely:
        return ["No sequence is more likely a stray than not."]
    kinds = "; ".join(f"{kind}: {count}" for kind, count in Counter(row["kind"] for row in likely).most_common())
    return [
        f"{len(likely)} likely to be other than the table says ({kinds}). The answer allows for them. All are in strays.tsv.",
        *map(_stray, likely[:MOST_LINES]),
    ]


def parentage(summary: dict[str, Any]) -> list[str]:
    """A line for several species reads as one origin, so they share one only if that is certain."""
    shared = summary.get("shared_origins", {})
    groups: list[tuple[list[str], str]] = []
    for row in summary["parents"]:
        species = row["species"]
        others = "; ".join(
            f"or {other['words']}, p = {other['probability']:.2f}" for other in row["alternatives"][1:STATED]
        )
        said = row["statement"].removeprefix(species) + (f" ({others})" if others else "")
        for names, theirs in groups:
            if theirs == said and shared and all(shared[species][name] >= CERTAIN for name in names):
                names.append(species)
                break
        else:
            groups.append(([species], said))

    lines = [", ".join(names) + said for names, said in groups]
    for (one, said), (other, theirs) in combinations(groups if shared else (), 2):
        chance = shared[one[0]][other[0]]
        if chance >= WORTH_TELLING or said == theirs:
            lines.append(f"One origin of {one[0]} and {other[0]} has p = {chance:.2f}.")
    return lines


def cautions(summary: dict[str, Any]) -> list[str]:
    """Without a diploid, the legs of an origin have nothing to join but one another, whatever the sequences."""
    rows = summary["parents"] if summary["diploids"] else []
    lines = []
    if len(summary["diploids"]) == 1 and not all(row["foregone"] for row in rows):
        lines.append(
            f"{summary['diploids'][0]} is the only diploid sampled, so it is the nearest one to every parent whatever the sequences."
        )
    if alike := [row for row in rows if row["subgenomes_alike"] >= OFTEN_ALIKE]:
        names = ", ".join(f"{row['species']} (p = {row['subgenomes_alike']:.2f})" for row in alike)
        lines.append(
            f"Two subgenomes may be each other's nearest relatives (scenario C) in {names}. Where they are, the data cannot "
            "tell them apart from one locus to the next, and the assignments stay near one half."
        )
    return lines + [
        f"Two legs of the origin of {row['species']} join each other before anything else: that is consistent with an "
        f"autopolyploid, p = {row['autopolyploid']:.2f}."
        for row in rows
        if row.get("autopolyploid", 0) >= WORTH_TELLING
    ]


def lineage_rates(summary: dict[str, Any]) -> list[str]:
    if "lineage_rates" not in summary or summary["stopped"] == "quick":
        return []
    spread = summary["statistics"]["lineage_sd"]
    low, high = spread["hpd95"]
    said = f"The log rates have a standard deviation of {spread['median']:.2f} (95% HPD {low:.2f} to {high:.2f})."
    fastest = max(summary["lineage_rates"], key=itemgetter("median"))
    slowest = min(summary["lineage_rates"], key=itemgetter("median"))
    if fastest["hpd95"][0] < slowest["hpd95"][1]:
        return [said, "No species' own lineage is clearly faster than another's."]
    ends = (
        f"{row['species']}, at {row['median']:.2f} ({row['hpd95'][0]:.2f} to {row['hpd95'][1]:.2f})"
        for row in (fastest, slowest)
    )
    return [said, "The fastest species is {}, and the slowest is {}.".format(*ends)]


def reads(summary: dict[str, Any]) -> list[str]:
    """The stopping rule does not wait for these rates."""
    unphased = summary["settings"].get("unphased", []) * (summary["stopped"] != "quick")
    statistics = summary["statistics"]
    lines = []
    if names := [name for _, name, reading in unphased if reading == "consensus"]:
        lines.append(f"Consensus sequences: {listing(names)}.")
    if unphased and "missed_rate" in statistics:
        missed = statistics["missed_rate"]["median"]
        lines.append(f"Roughly {missed:.1%} of the bases at heterozygous sites were missed.")
    rates = {
        name.partition(".")[2]: row["median"] for name, row in statistics.items() if name.startswith("switch_rate.")
    }
    if unphased and rates:
        each = listing([f"{name} ({1000 * rate:.2g})" for name, rate in rates.items()])
        lines.append(f"Mosaics, with roughly how often in 1,000 sites their reads take a haplotype anew: {each}.")
    return lines


def _is_only_number(row: dict[str, Any]) -> bool:
    return row["prior"] == 1


def bayes_factor(row: dict[str, Any]) -> str:
    if _is_only_number(row):
        return "none, as no other number is possible"
    if row["prior"] == 0:
        return "none, as this number is not possible"
    return "too extreme to estimate" if row["bayes_factor"] is None else f"{row['bayes_factor']:.3g}"


def _number(row: dict[str, Any]) -> str:
    said = (
        "the only number possible"
        if _is_only_number(row)
        else f"p = {row['probability']:.2f} (prior {row['prior']:.2g})"
    )
    return f"{row['hybridizations']}: {said}"


def answer(summary: dict[str, Any]) -> str:
    numbers = [row for row in summary.get("hybridizations", []) if row["probability"] >= 1 - CERTAIN]
    sections = {
        "A FIRST NETWORK, AND NO POSTERIOR": [QUICK] * (summary["stopped"] == "quick"),
        "Parents": parentage(summary) + cautions(summary),
        "Gene flow": flows(summary),
        "Mothers": questions.mothers(summary),
        "Origins within a species": questions.origins_within(summary),
        "Hypotheses": questions.hypotheses(summary),
        "Number of hybridizations": list(map(_number, numbers)),
        "Most probable MUL-tree topologies (a polyploid appears once for each subgenome)": [
            f"p = {row['probability']:.3f}  {row['topology']}" for row in summary["topologies"][:STATED]
        ],
        f"Heights (medians, in substitutions for each site at {height_unit(summary)})": heights(summary)
        + [HYBRIDIZATION_CAVEAT] * ("networks" in summary),
        "Ages (million years)": ages(summary),
        "Rates along lineages": lineage_rates(summary),
        "Unphased reads": reads(summary),
        "Stray sequences": strays(summary),
        "Can it be trusted?": trust(summary),
    }
    return "\n\n".join("\n  ".join([title, *lines]) for title, lines in sections.items() if lines)
