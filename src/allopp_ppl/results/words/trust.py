"""Whether the answer can be trusted."""

from typing import Any

from allopp_ppl.claims.precision import r_hat_limit
from allopp_ppl.errors import listing
from allopp_ppl.results.summaries.readings import AGREED
from allopp_ppl.results.summaries.sensitivity import is_notable
from allopp_ppl.results.words.misfit import contradictions, fit

STOPS = {
    "time": "the time allowed was up",
    "draws": "it had the draws asked for",
    "stuck": "it is STUCK, and more of the same would not help",
    "joined": "the runs that were joined had ended",
    "SIGINT": "it was interrupted",
    "SIGTERM": "it was told to end",
}
MOST_LINES = 5
PREDICTIVE_MEANING = {
    "variable_sites": "its share of variable sites is not what the model makes",
    "isolation": "one sequence is further from all others than the model allows (a paralogue?)",
    "conflict": "its sites conflict more than one gene tree explains (a recombinant, or a need for --gamma-categories?)",
}


GO_ON = (
    "Do not rely on these figures yet. To go on, repeat the command with --resume, and more --max-time or --draws if you set "
    "those. If R-hat stays high, the chains favour different histories: compare their traces, and look for paralogues with "
    "`allopp check`."
)
QUICK = (
    "It was joined from distances, for 20 bootstrap replicates of the loci. Each p is only their share, and the heights are "
    "guesses. Run without --quick for an answer to rely on."
)
STUCK = (
    "Rely only on what all chains agree on. The probabilities above pool the chains, and say nothing of which is right. Mend the "
    "cause of any misfit, settle the point with --outgroup, --clade or --exclude-locus, or give --resume to try for twice as long."
)


def _clades(clades: list[str]) -> str:
    return listing([f"({clade})" for clade in clades])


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


def disagreement(summary: dict[str, Any]) -> list[str]:
    """Each chain's reading, and what they share."""
    lines = []
    for row in summary["readings"][:MOST_LINES]:
        chains = f"Chain{'s' * (len(row['chains']) > 1)} {listing(list(map(str, row['chains'])))}"
        own = f" Of its own: the clades {_clades(row['own_clades'])}." * bool(row["own_clades"])
        loci = (
            f"{len(row['loci'])} loci favour it: {listing(row['loci'])}"
            if row["loci"]
            else "No locus clearly favours it"
        )
        lines.append(
            f"{chains}: {row['history']} (p = {row['probability']:.2f} there), with {row['strays']} sequences from another "
            f"species or gene.{own} {loci}."
        )
    return lines + [f"All chains agree on the clades {_clades(summary['agreed_clades'])}."] * bool(
        summary["agreed_clades"]
    )


def trust(summary: dict[str, Any]) -> list[str]:
    if summary["stopped"] == "quick":
        return [f"Not yet. {QUICK}"]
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
        is_stuck = summary["stopped"] == "stuck"
        lines.append(STUCK if is_stuck else GO_ON)
        lines += disagreement(summary) if is_stuck and "readings" in summary else []
        lines += doubts(summary)
    lines += contradictions(summary) + fit(summary)
    for row in filter(is_notable, summary.get("prior_sensitivity", []) * summary["converged"]):
        size = f"{row['shift']:+.2f}" + f" {row['unit']}" * (row["unit"] != "probability")
        lines.append(
            f"The prior on {row['prior']} bears on {row['figure']}: twice its weight would move that by {size}."
        )
    if summary["settings"]["prior_only"]:
        lines.append("The sequences were ignored: all of this is the prior.")
    odd = [row for row in summary.get("predictive_checks", []) if row["stands_out"]]
    return lines + [f"The locus {row['locus']} stands out: {PREDICTIVE_MEANING[row['statistic']]}." for row in odd[:10]]
