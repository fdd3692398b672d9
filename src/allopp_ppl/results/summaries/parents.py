"""Each polyploid's parental lineages, in words."""

from typing import Any

import numpy as np
from jaxtyping import Int

from allopp_ppl.results.posterior import Posterior

# A leg leaves its diploid "well before" the hybridization if that is more than twice as long ago, and the gap is more
# than this share of the age of that diploid lineage: the height at which it meets another sampled diploid.
LONG_GAP = 0.2
ALTERNATIVES, RAREST = 4, 0.02


def _joins(posterior: Posterior, tips: np.ndarray) -> Int[np.ndarray, "draw subgenome"]:
    """The lowest node above each subgenome that has a diploid below it."""
    has_diploid = posterior.below[:, :, : posterior.taxa.diploids].any(2, keepdims=True)
    return (posterior.below[:, :, tips] & has_diploid).argmax(1)


def _lineage(diploids: list[str], unsampled: bool) -> str:
    if len(diploids) > 4:
        diploids = [*diploids[:3], f"{len(diploids) - 3} others"]
    name = diploids[0] if len(diploids) == 1 else f"the ancestor of {', '.join(diploids[:-1])} and {diploids[-1]}"
    return f"an unsampled relative of {name}" if unsampled else name


def parents_of(posterior: Posterior, species: str) -> dict[str, Any]:
    tips, taxa, every = posterior.polyploids()[species], posterior.taxa, np.arange(len(posterior.parent))[:, None]
    join = _joins(posterior, tips)
    nearest = posterior.below[every, join]
    unsampled = nearest[:, :, tips].sum(2) > 1  # another of its subgenomes is at least as close to that diploid
    if taxa.is_network:
        hybrid = posterior.hybrid_height[:, tips]
        diploids = posterior.below[:, :, : taxa.diploids].sum(2)
        split = (posterior.below[:, :, tips] & (diploids[:, :, None] > diploids[every, join][:, None, :])).argmax(1)
        gap = posterior.height[every, join] - hybrid
        unsampled |= gap > np.maximum(hybrid, LONG_GAP * posterior.height[every, split])
    sets, kind = np.unique(nearest[:, :, : taxa.diploids].reshape(-1, taxa.diploids), axis=0, return_inverse=True)
    kind = kind.reshape(join.shape)
    order = np.argsort(-2 * kind + unsampled, 1, kind="stable")
    kind, unsampled = kind[every, order], unsampled[every, order]
    choices, choice, counts = np.unique(kind, axis=0, return_inverse=True, return_counts=True)

    alternatives: list[dict[str, Any]] = []
    for index in np.argsort(-counts, kind="stable")[:ALTERNATIVES]:
        holds = choice.ravel() == index
        if not alternatives or holds.mean() >= RAREST:
            # Sampled parents come first, or "a relative of a × b" would read as a relative of the hybrid.
            is_unsampled = unsampled[holds].mean(0) > 0.5
            told = choices[index][np.argsort(is_unsampled, kind="stable")]
            lineages = [[posterior.species[d] for d in np.flatnonzero(sets[each])] for each in told]
            words = " × ".join(map(_lineage, lineages, np.sort(is_unsampled)))
            alternatives.append({"words": words, "lineages": lineages, **posterior.chance(holds)})
    best = alternatives[0]
    return {
        "species": species,
        "statement": f"{species} = {best['words']}, p = {best['probability']:.2f}",
        "alternatives": alternatives,
        "subgenomes_alike": float((np.diff(np.sort(join, 1), axis=1) == 0).any(1).mean()),
    }


def parents(posterior: Posterior) -> list[dict[str, Any]]:
    """`subgenomes_alike` is the probability that two subgenomes stand alike to every diploid, as in scenario C."""
    return [parents_of(posterior, name) for name in posterior.polyploids()] if posterior.taxa.diploids else []
