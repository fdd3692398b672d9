"""Each polyploid's parental lineages, in words."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Bool

from allopp_ppl.claims.histories import by_frequency
from allopp_ppl.claims.parentage import Parent, has_parents, is_foregone, parentage
from allopp_ppl.results.posterior import Posterior

# The data can show that a parent is unsampled only by one leg leaving its relative clearly earlier than the other does:
# by this factor, in this share of the draws.
EARLIER = 1.25
CLEARLY = 0.95
ALTERNATIVES = 4
RAREST = 0.02


def lineage_in_words(relatives: tuple[str, ...], unsampled: bool) -> str:
    if not relatives:
        return "an unsampled diploid"
    if len(relatives) > 4:
        relatives = (*relatives[:3], f"{len(relatives) - 3} others")
    name = relatives[0] if len(relatives) == 1 else f"the ancestor of {', '.join(relatives[:-1])} and {relatives[-1]}"
    return f"an unsampled relative of {name}" if unsampled else name


def _told(parents: tuple[Parent, ...], unsampled: Iterator[bool]) -> tuple[str, list[list[str]]]:
    """`unsampled` runs over the leaves. Those come late, or "a relative of a × b" would read as a relative of the hybrid."""
    parts = []
    for parent in parents:
        if parent.parents:
            words, lineages = _told(parent.parents, unsampled)
            parts.append((1, f"({words})", lineages))
        else:
            flag = next(unsampled)
            parts.append((2 * flag, lineage_in_words(parent.relatives, flag), [list(parent.relatives)]))
    parts.sort(key=lambda part: part[0])
    return " × ".join(part[1] for part in parts), [lineage for part in parts for lineage in part[2]]


def _alternative(posterior: Posterior, species: str, holds: Bool[np.ndarray, " draw"]) -> dict[str, Any]:
    """One parentage, from the draws in which it holds."""
    draws = np.flatnonzero(holds)
    _, examples, of_draw = np.unique(
        np.hstack([posterior.up[draws], posterior.lineage[draws]]), axis=0, return_index=True, return_inverse=True
    )
    found = [
        parentage(posterior.taxa, posterior.network(draw), posterior.species_of_tips, species)
        for draw in draws[examples]
    ]
    leaves = [each.leaves for each in found]
    rows = [leaves[each] for each in of_draw.ravel()]
    shared = np.array([[leaf.shared for leaf in row] for row in rows])
    earlier = np.array(
        [
            [height[leaf.join] > EARLIER * min(height[end] for end in leaf.bounds) for leaf in row]
            for row, height in zip(rows, posterior.segment_height[draws].tolist(), strict=True)
        ]
    )
    unsampled = (shared.mean(0) > 0.5) | (earlier.mean(0) >= CLEARLY)
    words, lineages = _told(found[0].parents, iter(unsampled.tolist()))
    by_chain = holds.reshape(posterior.shape).mean(1).tolist()
    return {"words": words, "lineages": lineages, **posterior.chance(holds), "by_chain": by_chain}


def _parents_of(posterior: Posterior, column: int, species: str) -> dict[str, Any]:
    taxa = posterior.taxa
    statements = posterior.statements
    rank = by_frequency(statements.parents[:, column])
    listed = [index for index in range(ALTERNATIVES) if index == 0 or (rank == index).mean() >= RAREST]
    alternatives = [_alternative(posterior, species, rank == index) for index in listed]

    best = alternatives[0]
    statement = f"{species} = {best['words']}, p = {best['probability']:.2f}"
    subgenomes = len(posterior.polyploids()[species])
    foregone = is_foregone(taxa, subgenomes)
    if foregone:  # a probability of 1 would be the sample's doing, and not the sequences'
        why = f"{posterior.species[0]} is the only diploid" if taxa.diploids else "no diploid was"
        best["words"] = " × ".join(["an unknown diploid"] * subgenomes)
        statement = f"{species} = {best['words']} ({why} sampled, so the data cannot name them)"
    row = {
        "species": species,
        "statement": statement,
        "foregone": foregone,
        "alternatives": alternatives,
        "subgenomes_alike": float(statements.subgenomes_alike[:, column].mean()),
    }
    return row | ({"autopolyploid": float(statements.autopolyploid[:, column].mean())} if taxa.is_network else {})


def parents(posterior: Posterior) -> list[dict[str, Any]]:
    """`subgenomes_alike` is the probability that two subgenomes stand alike to every sampled relative, as in scenario C, and
    `autopolyploid` that two legs of the origin join each other first."""
    polyploids = posterior.polyploids() if has_parents(posterior.taxa) else {}
    return [_parents_of(posterior, column, name) for column, name in enumerate(polyploids)]
