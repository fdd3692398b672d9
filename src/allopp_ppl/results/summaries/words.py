"""The answer, and whether to trust it, in plain sentences."""

from collections import Counter
from typing import Any

from allopp_ppl.errors import listing
from allopp_ppl.results.summaries.strays import LIKELY
from allopp_ppl.runs.convergence import r_hat_limit

HYBRIDIZATION_CAVEAT = (
    "The data say little about a hybridization's height beyond its two bounds: it is older than any split among its "
    "polyploids, and younger than the points where its parents left their sampled relatives."
)
STOPS = {
    "time": "the time allowed was up",
    "draws": "it had the draws asked for",
    "joined": "the runs that were joined had ended",
    "SIGINT": "it was interrupted",
    "SIGTERM": "it was told to end",
}
MOST_LINES, AGREED = 5, 0.9
PREDICTIVE_MEANING = {
    "variable_sites": "its share of variable sites is not what the model makes",
    "isolation": "one sequence is further from all others than the model allows (a paralogue?)",
    "conflict": "its sites conflict more than one gene tree explains (a recombinant, or a need for --gamma-categories?)",
}


def doubts(summary: dict[str, Any]) -> list[str]:
    """What a run that has not converged does and does not know."""
    lines = []
    for row in summary["doubtful_clades"][:MOST_LINES]:
        shares = ", ".join(f"{share:.2f}" for share in row["by_chain"][:8])
        why = (
            "its branch is too short for it to be certain, yet the chains do not leave it"
            if row["frozen"]
            else f"by chain, p = {shares}"
        )
        lines.append(f"In doubt: the clade {listing(row['clade'].split(','))} ({why}).")
    if loci := [row["locus"] for row in summary["doubtful_loci"]]:
        lines.append(
            f"The chains read {listing(loci)} differently, as where several sequences may be the stray. Look at the "
            "alignments, or try --exclude-locus."
        )
    agreed = [row["species"] for row in summary["parents"] if min(row["alternatives"][0]["by_chain"]) >= AGREED]
    others = [row["species"] for row in summary["parents"] if row["species"] not in agreed]
    if agreed and summary["settings"]["chains"] > 1:
        lines.append(
            f"Every chain gives the parents above p ≥ {AGREED} for {listing(agreed, 20)}"
            + (f", but not for {listing(others, 20)}." if others else ".")
        )
    return lines


def fit(summary: dict[str, Any]) -> list[str]:
    if summary["network_fits"] is not False:
        return ["The network fits the distances between the species."] if summary["network_fits"] else []
    settings, rows = summary["settings"], summary["misfits"]
    species = list(dict.fromkeys(name for row in rows for name in row["species"]))
    flags = {
        "--hybridizations infer": settings["hybridizations"] not in (None, "infer") and len(summary["parents"]) > 1,
        "--root free": settings.get("root") == "diploids",
        "--strays on": settings.get("strays") != "on",
    }
    remedy = " or ".join(flag for flag, may_help in flags.items() if may_help)
    lines = [
        f"The network does NOT fit {listing(species)}, so its probabilities hold only among histories that are all wrong. "
        + (
            f"Try {remedy}."
            if remedy
            else "Check their ploidies and labels, consider gene flow, and try --clock relaxed."
        )
    ]
    for row in rows[:3]:
        who = (
            " and ".join(row["species"])
            if len(row["species"]) > 1
            else f"the copies in an individual of {row['species'][0]}"
        )
        lines.append(
            f"Between {who}, the {row['statistic']}, relative to the others, is {row['ratio']:.2f} times that of the fitted model."
        )
    return lines


def strays(summary: dict[str, Any]) -> list[str]:
    if summary["settings"].get("strays") != "on":
        return []
    likely = [row for row in summary["strays"] if row["probability"] >= LIKELY]
    if not likely:
        return ["No sequence is more likely a stray than not."]
    kinds = "; ".join(f"{kind}: {count}" for kind, count in Counter(row["kind"] for row in likely).most_common())
    return [
        f"{len(likely)} likely to be other than the table says ({kinds}). The answer allows for them. All are in strays.tsv.",
        *(f"{x['sequence']} at {x['locus']}: {x['kind']}, p = {x['probability']:.2f}" for x in likely[:MOST_LINES]),
    ]


def height_unit(summary: dict[str, Any]) -> str:
    return "the average locus" if "at_average_locus" in summary else summary["settings"]["reference_locus"]


def trust(summary: dict[str, Any]) -> list[str]:
    check, target = summary["convergence"], summary["settings"]["target_ess"]
    r_hat = "undefined" if check["r_hat"] is None else f"{check['r_hat']:.3f}"
    figures = (
        f"The smallest effective sample size is {check['ess']:.0f} ({check['slowest']}; {target} needed), and the largest "
        f"R-hat is {r_hat} (at most {r_hat_limit(target)})."
    )
    if summary["converged"]:
        but = ", but THE NETWORK DOES NOT FIT THE DATA" if summary["network_fits"] is False else ""
        lines = [f"The run has converged{but}. {figures}"]
    else:
        lines = [
            f"The run has NOT converged: it stopped because {STOPS.get(summary['stopped'], 'it was done')}. {figures}"
        ]
        if not summary["warmup_finished"]:
            lines.append("It stopped during warm-up, so the draws shown are provisional. Resuming discards them.")
        lines.append(
            "Do not rely on these figures yet. To go on, repeat the command with --resume, and more --max-time or --draws "
            "if you set those. If R-hat stays high, the chains favour different histories: compare their traces, and look "
            "for paralogues with `allopp check`."
        )
        lines += doubts(summary)
    lines += fit(summary)
    if summary["settings"]["prior_only"]:
        lines.append("The sequences were ignored: all of this is the prior.")
    odd = [row for row in summary.get("predictive_checks", []) if row["stands_out"]]
    return lines + [f"The locus {row['locus']} stands out: {PREDICTIVE_MEANING[row['statistic']]}." for row in odd[:10]]


def estimate(summary: dict[str, Any], name: str) -> str:
    row = summary.get("at_average_locus", {}).get(name) or summary["statistics"][name]
    text = f"{row['median']:.3g} (95% HPD {row['hpd95'][0]:.3g} to {row['hpd95'][1]:.3g})"
    if natural := summary.get("natural_units", {}).get(name):
        middle, low, high = (f"{float(f'{value:.3g}'):,.0f}" for value in (natural["median"], *natural["hpd95"]))
        text += f", or {middle} {natural['unit']} ({low} to {high})"
    return text


def parentage(summary: dict[str, Any]) -> list[str]:
    """Species of which the same is said share a line."""
    species_of: dict[str, list[str]] = {}
    for row in summary["parents"]:
        others = "; ".join(f"or {other['words']}, p = {other['probability']:.2f}" for other in row["alternatives"][1:3])
        said = row["statement"].removeprefix(row["species"]) + (f" ({others})" if others else "")
        species_of.setdefault(said, []).append(row["species"])
    return [", ".join(names) + said for said, names in species_of.items()]


def cautions(summary: dict[str, Any]) -> list[str]:
    return _alike(summary) + [
        f"Two legs of the origin of {row['species']} join each other before anything else: that is consistent with an "
        f"autopolyploid, p = {row['autopolyploid']:.2f}."
        for row in summary["parents"]
        if row.get("autopolyploid", 0) >= 0.05
    ]


def _alike(summary: dict[str, Any]) -> list[str]:
    alike = [row for row in summary["parents"] if row["subgenomes_alike"] >= 0.25]
    if not alike:
        return []
    names = ", ".join(f"{row['species']} (p = {row['subgenomes_alike']:.2f})" for row in alike)
    return [
        f"Two subgenomes may be each other's nearest relatives (scenario C) in {names}. Where they are, the data cannot "
        "tell them apart from one locus to the next, and the assignments stay near one half."
    ]


def _origin(summary: dict[str, Any], row: dict[str, Any]) -> str:
    units = summary.get("units")

    def height(value: float) -> str:
        years = float(f"{value * units['generation_time'] / units['mutation_rate']:.3g}") if units else 0
        return f"{value:.3g}" + (f" ({years:,.0f} years)" if units else "")

    if not row["only_bounded"]:
        return f"{height(row['median'])}, 95% HPD {height(row['hpd95'][0])} to {height(row['hpd95'][1])}"
    return f"no older than {height(row['at_most'])}" + (
        f", and no younger than {height(row['at_least'])}" if row["at_least"] else ""
    )


def heights(summary: dict[str, Any]) -> list[str]:
    species_of: dict[tuple[int, str], list[str]] = {}
    for row in summary.get("origins", []):
        species_of.setdefault((row["step"], _origin(summary, row)), []).append(row["species"])
    return [f"Root: {estimate(summary, 'root_height')}"] + [
        f"{'An earlier hybridization behind' if step else 'Origin of'} {listing(names)}: {said}"
        for (step, said), names in species_of.items()
    ]


def answer(summary: dict[str, Any]) -> str:
    numbers = [row for row in summary.get("hybridizations", []) if row["probability"] >= 0.005]
    sections = {
        "Parents": parentage(summary) + cautions(summary),
        "Number of hybridizations": [
            f"{x['hybridizations']}: p = {x['probability']:.2f} (prior {x['prior']:.2g})" for x in numbers
        ],
        "Most probable MUL-tree topologies (a polyploid appears once for each subgenome)": [
            f"p = {row['probability']:.3f}  {row['topology']}" for row in summary["topologies"][:3]
        ],
        f"Heights (medians, in substitutions for each site at {height_unit(summary)})": heights(summary)
        + [HYBRIDIZATION_CAVEAT] * ("networks" in summary),
        "Stray sequences": strays(summary),
        "Can it be trusted?": trust(summary),
    }
    return "\n\n".join("\n  ".join([title, *lines]) for title, lines in sections.items() if lines)
