"""Whether the answer can be trusted."""

from typing import Any

from allopp_ppl.claims.precision import r_hat_limit
from allopp_ppl.errors import listing

STOPS = {
    "time": "the time allowed was up",
    "draws": "it had the draws asked for",
    "joined": "the runs that were joined had ended",
    "SIGINT": "it was interrupted",
    "SIGTERM": "it was told to end",
}
MOST_LINES = 5
AGREED = 0.9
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
    named = [row for row in summary["parents"] if not row["foregone"]]
    agreed = [row["species"] for row in named if min(row["alternatives"][0]["by_chain"]) >= AGREED]
    others = [row["species"] for row in named if row["species"] not in agreed]
    if agreed and summary["settings"]["chains"] > 1:
        lines.append(
            f"Every chain gives the parents above p ≥ {AGREED} for {listing(agreed, 20)}"
            + (f", but not for {listing(others, 20)}." if others else ".")
        )
    return lines


def fit(summary: dict[str, Any]) -> list[str]:
    if summary["network_fits"] is not False:
        return ["The network fits the distances between the species."] if summary["network_fits"] else []
    settings = summary["settings"]
    rows = summary["misfits"]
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


def trust(summary: dict[str, Any]) -> list[str]:
    check = summary["convergence"]
    target = summary["settings"]["target_ess"]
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
