"""Which loci support which parentage: the diploids nearest to a polyploid's sequences in each gene tree."""

from collections import Counter
from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from allopp_ppl.results.summaries.concordance import Concordance
from allopp_ppl.results.summaries.summary_trees import SummaryTree
from allopp_ppl.trees.clades import parents_from, sum_below

SUPPORT_COLUMNS = ["species", "locus", "nearest", "probability", "agrees"]
RAREST = 0.1
NAMED = 3


def nearest_diploids(
    parent: Int[np.ndarray, "tree node"], species: Int[np.ndarray, " tip"], diploids: int
) -> Bool[np.ndarray, "tree tip diploid"]:
    """Those in the smallest clade that holds the tip and any diploid."""
    nearest = sum_below(parent, species[:, None] == np.arange(diploids))
    every = np.arange(len(parent))
    for node in reversed(range(parent.shape[1] - 1)):
        nearest[:, node] |= nearest[every, parent[:, node]] & ~nearest[:, node].any(1, keepdims=True)
    return nearest[:, : len(species)]


def stated_relatives(concordance: Concordance, tree: SummaryTree) -> Bool[np.ndarray, "tip diploid"]:
    """The nearest diploids of each tip of the summary MUL-tree."""
    taxa = concordance.posterior.taxa
    return nearest_diploids(tree.parent[None], taxa.species_of_tip, taxa.diploids)[0]


def _in_words(groups: Bool[np.ndarray, "group diploid"], names: list[str]) -> str:
    members = sorted([names[k] for k in np.flatnonzero(group)] for group in groups)
    return " × ".join(
        " + ".join(each if len(each) <= NAMED else [*each[: NAMED - 1], f"{len(each) - NAMED + 1} others"])
        for each in members
    )


def locus_support(concordance: Concordance, tree: SummaryTree) -> list[dict[str, Any]]:
    """For each polyploid and locus, each pattern with a probability of `RAREST` or more, and the likeliest in any case.

    A pattern `agrees` if every sequence's nearest diploids all belong to one parental lineage of the summary tree."""
    posterior = concordance.posterior
    taxa = posterior.taxa
    stated = stated_relatives(concordance, tree)
    rows: dict[str, list[dict[str, Any]]] = {name: [] for name in posterior.polyploids()}
    for index, locus in enumerate(posterior.data.loci):
        species = concordance.species_of(index)
        if not (species < taxa.diploids).any():
            continue
        parent = parents_from(posterior.gene_trees(index, concordance.draws)[0])
        nearest = nearest_diploids(parent, species, taxa.diploids)
        for name, tips in posterior.polyploids().items():
            own = nearest[:, species == posterior.species.index(name)]
            patterns = Counter(frozenset(map(tuple, draw.tolist())) for draw in own if draw.size)
            for rank, (pattern, count) in enumerate(patterns.most_common()):
                if rank == 0 or count / len(own) >= RAREST:
                    groups = np.array(list(pattern))
                    agrees = bool((groups[:, None] <= stated[tips]).all(2).any(1).all())
                    values = name, locus.name, _in_words(groups, posterior.species), count / len(own), agrees
                    rows[name].append(dict(zip(SUPPORT_COLUMNS, values, strict=True)))
    return [row for own in rows.values() for row in own]
