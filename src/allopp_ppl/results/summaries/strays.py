"""Which sequences are not what the table says."""

from typing import Any

import numpy as np

from allopp_ppl.claims.precision import of_probability
from allopp_ppl.results.posterior import Posterior

KINDS = ("same subgenome", "other species", "paralogue")
STRAY_COLUMNS = ["locus", "sequence", "probability", "kind"]
LISTED = 0.05
LIKELY = 0.5


def strays(posterior: Posterior) -> list[dict[str, Any]]:
    """The most probable first. Of the copies that crowd one subgenome, the later by name counts as the stray.

    The stopping rule does not wait for these, so each says whether it is `settled` by the rule's standard."""
    if posterior.settings["strays"] != "on":
        return []
    taxa = posterior.taxa
    share = 1 + posterior.data.alleles
    rows = []
    species_of_tip = np.append(taxa.species_of_tip, -1)
    for locus, start in zip(posterior.data.loci, posterior.sequence_start, strict=False):
        tip_of = posterior.trees("tip_of")[:, start : start + len(locus.samples)]
        for column, sample in enumerate(locus.samples):
            species = posterior.species.index(sample.species)
            tip = tip_of[:, column]
            fellows = [k for k in range(column) if locus.samples[k][1:] == sample[1:]]
            home = species_of_tip[tip] == species
            surplus = ((tip_of[:, fellows] == tip[:, None]).sum(1) >= share) & (taxa.subgenomes[species] > 1)
            kinds = np.stack([home & surplus, ~home & (tip < taxa.tips), tip == taxa.tips])
            chances = kinds.mean(1)
            if chances.sum() >= LISTED:
                verdict = of_probability("a stray", np.reshape(kinds.any(0), posterior.shape))
                row = {"probability": float(chances.sum()), "kind": KINDS[chances.argmax()]}
                row["settled"] = verdict.meets(posterior.settings["target_ess"])
                rows.append({"locus": locus.name, "sequence": sample.sequence, **row})
    return sorted(rows, key=lambda row: -row["probability"])


def likely_strays(rows: list[dict[str, Any]]) -> set[tuple[str, str]]:
    return {(row["locus"], row["sequence"]) for row in rows if row["probability"] >= LIKELY}
