"""Flows in words."""

from typing import Any

from allopp_ppl.claims.flows import LISTED, STATED, flow_in_words, lineage_in_words
from allopp_ppl.errors import listing


def flows(summary: dict[str, Any]) -> list[str]:
    """A flow that is as likely the other way is told once."""
    if summary["settings"].get("gene_flow", "off") == "off" or summary["stopped"] == "quick":
        return []
    lines = []
    told = []
    for row in summary["flows"]:
        ends = [row["from"], row["to"]]
        reverse = row["reverse_probability"]
        if row["probability"] + reverse < STATED or (reverse >= LISTED and ends[::-1] in told):
            continue
        told.append(ends)
        low, high = row["hpd95"]
        said = f"{flow_in_words(ends)}, p = {row['probability']:.2f}: {row['share']:.0%} of the genes (95% HPD {low:.0%} to {high:.0%})."
        lines.append(said[0].upper() + said[1:])
        if row["from"] == row["to"]:
            lines.append("  It may be an exchange between homoeologues, or alleles that were taken for homoeologues.")
        elif polyploids := [name for name in (*row["from"], *row["to"]) if name not in summary["diploids"]]:
            lines.append(f"  {listing(polyploids)} stands for one subgenome, or for the unsampled parent that gave it.")
        if row["other_parent"]:
            hybrid, *parents = (lineage_in_words(row[key]) for key in ("to", "from", "other_parent"))
            lines.append(
                f"  So {hybrid} is like a hybrid of {' and '.join(parents)}, and the MUL-tree may put it with either."
            )
        if reverse >= LISTED:
            lines.append(f"  Its direction is in doubt: the other has p = {reverse:.2f}.")
        lines.append(
            f"  Loci that likely took it: {listing(row['loci'], 12)}."
            if row["loci"]
            else "  No one locus is likely to have taken it."
        )
    return lines or [f"No flow has a probability of {STATED} or more."]
