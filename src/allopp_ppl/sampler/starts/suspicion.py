"""Which sequences look like strays, from pairwise distances alone. The moves on strays try those most."""

import numpy as np
from jaxtyping import Float, Int

from allopp_ppl.sampler.starts.phasing import Distances

MOST_SUSPICION = 50.0  # so that the other sequences of a locus are still tried
# In standard errors, as is the nearest of a few dozen honest sequences at times. Suspicion rises with a high power above it.
USUAL_NEARNESS = 2.5
STEEPNESS = 8

Pairs = Float[np.ndarray, "locus sequence sequence"]


def at_own_scale(distances: Distances, expected: Pairs) -> Pairs:
    """A locus's rate is shrunk, and its strays bear on it. The median ratio has neither fault."""
    ratios = zip(distances.distance / expected, distances.weight > 0, strict=True)
    return expected * np.array([np.median(ratio[seen]) if seen.any() else 1.0 for ratio, seen in ratios])[:, None, None]


def nearness_of(distances: Distances, expected: Pairs) -> Pairs:
    """In standard errors. Substitutions are Poisson, so twice their root has unit variance (Anscombe)."""
    return 2 * (
        np.sqrt(distances.exposure * expected + 3 / 8) - np.sqrt(distances.exposure * distances.distance + 3 / 8)
    )


def suspects(
    distances: Distances, expected: Pairs, species: Int[np.ndarray, "locus sequence"]
) -> tuple[Float[np.ndarray, "locus sequence"], Int[np.ndarray, "locus sequence"]]:
    """Each sequence's weight, and the sequence whose source it may well share.

    A paralogue's distances are all odd. A stray from a related tip may be odd only in being too near one other sequence."""
    distance, weight = distances[:2]
    expected = at_own_scale(distances, expected)
    misfit = (weight * (np.sqrt(distance) - np.sqrt(expected)) ** 2).sum(2) / (weight.sum(2) + 1e-9)
    all_odd = (misfit / (np.median(misfit[misfit > 0]) if misfit.any() else 1.0)) ** 2
    nearness = nearness_of(distances, expected)
    too_near = (nearness.max(2) / USUAL_NEARNESS) ** STEEPNESS
    foreign = (species[:, :, None] != species[:, None, :]) & (weight > 0)
    neighbour = np.where(too_near > 1, nearness.argmax(2), np.where(foreign, distance, np.inf).argmin(2))
    return np.clip(np.maximum(all_odd, too_near), 1, MOST_SUSPICION), neighbour
