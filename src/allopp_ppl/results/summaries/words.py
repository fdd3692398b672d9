"""The answer, and whether to trust it, in plain sentences."""

from typing import Any

from allopp_ppl.runs.convergence import r_hat_limit

HYBRIDIZATION_CAVEAT = (
    "The data say little about a hybridization's height beyond its two bounds: it is older than any split among its "
    "tetraploids, and younger than the points where its parents left the sampled diploids."
)
STOPS = {
    "time": "the time allowed was up",
    "draws": "it had the draws asked for",
    "SIGINT": "it was interrupted",
    "SIGTERM": "it was told to end",
}
PREDICTIVE_MEANING = {
    "variable_sites": "its share of variable sites is not what the model makes",
    "isolation": "one sequence is further from all others than the model allows (a paralogue?)",
    "conflict": "its sites conflict more than one gene tree explains (a recombinant, or a need for --gamma-categories?)",
}


def trust(summary: dict[str, Any]) -> list[str]:
    check, target = summary["convergence"], summary["settings"]["target_ess"]
    r_hat = "undefined" if check["r_hat"] is None else f"{check['r_hat']:.3f}"
    figures = (
        f"The smallest effective sample size is {check['ess']:.0f} ({check['slowest']}; {target} needed), and the largest "
        f"R-hat is {r_hat} (at most {r_hat_limit(target)})."
    )
    if summary["converged"]:
        lines = [f"The run has converged. {figures}"]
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
    if summary["settings"]["prior_only"]:
        lines.append("The sequences were ignored: all of this is the prior.")
    odd = [row for row in summary.get("predictive_checks", []) if row["stands_out"]]
    return lines + [f"The locus {row['locus']} stands out: {PREDICTIVE_MEANING[row['statistic']]}." for row in odd[:10]]


def estimate(summary: dict[str, Any], name: str) -> str:
    row = summary["statistics"][name]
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
    alike = [row for row in summary["parents"] if row["subgenomes_alike"] >= 0.25]
    if not alike:
        return []
    names = ", ".join(f"{row['species']} (p = {row['subgenomes_alike']:.2f})" for row in alike)
    return [
        f"Two subgenomes may be each other's nearest relatives (scenario C) in {names}. Where they are, the data cannot "
        "tell them apart from one locus to the next, and the assignments stay near one half."
    ]


def heights(summary: dict[str, Any]) -> list[str]:
    lines = [f"Root: {estimate(summary, 'root_height')}"]
    if "hybridization_height" in summary["statistics"]:
        lines.append(f"Hybridization: {estimate(summary, 'hybridization_height')}")
    else:
        origins = [name for name in summary["statistics"] if name.startswith("origin_height.")]
        lines += [f"Origin of {name.partition('.')[2]}: {estimate(summary, name)}" for name in origins]
    return lines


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
        f"Heights (medians, in substitutions for each site at {summary['settings']['reference_locus']})": heights(
            summary
        )
        + [HYBRIDIZATION_CAVEAT] * ("networks" in summary),
        "Can it be trusted?": trust(summary),
    }
    return "\n\n".join("\n  ".join([title, *lines]) for title, lines in sections.items() if lines)
