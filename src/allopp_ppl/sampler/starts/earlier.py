"""What an earlier result says of today's data, as distances: a start from them is near where that run ended.

Species, individuals and loci may have come or gone. Whatever the result does not know keeps the distances of its sequences.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.optimize import linear_sum_assignment


class Earlier(NamedTuple):
    """One of its draws, in today's numbering and at today's reference locus. What it lacks is NaN, or -1."""

    meetings: Float[np.ndarray, "tip tip"]  # the heights at which the tips' paths join
    theta_tip: Float[np.ndarray, " tip"]
    eta: float
    tip_of: Int[np.ndarray, "locus sequence"]
    coalescences: Float[np.ndarray, "locus sequence sequence"]
    rate: Float[np.ndarray, " locus"]


def with_known_tips(
    earlier: Earlier, tip_of: np.ndarray, individual: np.ndarray, species_of_tip: np.ndarray
) -> Int[np.ndarray, "locus sequence"]:
    """The earlier assignment, for each individual and locus at which it is complete. Today's is renamed to agree with it."""
    known = earlier.tip_of >= 0
    tips = len(earlier.theta_tip)
    agreement = np.zeros((tips, tips))
    np.add.at(agreement, (tip_of[known], earlier.tip_of[known]), 1)
    name = linear_sum_assignment(
        np.where(species_of_tip[:, None] == species_of_tip[None, :], agreement + np.eye(tips) / 2, -np.inf),
        maximize=True,
    )[1]
    lacks = ((individual[:, :, None] == individual[:, None, :]) & ~known[:, None, :]).any(2)
    return np.where(lacks, name[tip_of], earlier.tip_of)


def with_known_distances(known: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """Twice the known heights. The measured distances, which take in the ancestors' polymorphism, are scaled to those."""
    is_known = np.isfinite(known)
    both = is_known & (known > 0) & (measured > 0)
    ratio = np.median(2 * known[both] / measured[both]) if both.any() else 1.0
    return np.where(is_known, 2 * known, ratio * measured)
