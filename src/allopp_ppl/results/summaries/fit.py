"""Does the model fit? The real loci are set beside replicates, one by one and pooled."""

from typing import Any

import numpy as np
from scipy.special import softmax
from scipy.stats import t as student

from allopp_ppl.results.posterior import Posterior
from allopp_ppl.thresholds import SCREENING_LOCI

LEVEL = 0.05  # the chance of any false misfit among all pooled statistics
SHARES = np.linspace(0.15, 1, 35)  # of the replicates' variance, that data which fit may have; alike a priori

# Smaller departures, in logs, change no conclusion.
LEAST_DISTANCE = 0.08
LEAST_SPREAD = 0.3


def _deviations(values: np.ndarray, replicated: np.ndarray) -> np.ndarray:
    """A paralogue inflates θ and with it the tails of its own replicates, so their spread is read off the central 80%."""
    low, median, high = np.quantile(replicated, [0.1, 0.5, 0.9], 0)
    return (values - median) / np.maximum((high - low) / 2.56, 0.005)


def predictive_checks(posterior: Posterior) -> list[dict[str, Any]]:
    """A locus stands out if a statistic is in the outer 1% of its replicates and four standard deviations from their median;
    an isolation of five need only be in the outer 5%. Among many loci it must also be further out than any replicate of any
    other locus is from its fellows."""
    rows = []
    for name, variable in posterior.groups["posterior_predictive"].data_vars.items():
        replicated = variable.values.reshape(-1, variable.shape[-1])
        observed = posterior.groups["observed_data"][name].values
        by_chance = np.zeros(len(observed))
        if len(observed) >= SCREENING_LOCI and len(replicated) > 2:
            by_chance = np.abs([_deviations(row, np.delete(replicated, k, 0)) for k, row in enumerate(replicated)]).max(
                0
            )
        for index, deviations in enumerate(_deviations(observed, replicated)):
            draws = replicated[:, index]
            value = observed[index]
            tail = min((draws >= value).mean(), (draws <= value).mean())
            is_far = (name == "isolation" and tail <= 0.05 and deviations > 5) or (tail <= 0.01 and abs(deviations) > 4)
            rows.append(
                {
                    "locus": posterior.data.loci[index].name,
                    "statistic": name,
                    "observed": float(value),
                    "expected": float(draws.mean()),
                    "p": float((draws > value).mean() + (draws == value).mean() / 2),
                    "stands_out": bool(is_far and abs(deviations) > np.delete(by_chance, index).max(initial=0)),
                }
            )
    return rows


def _variances_if_fitting(excess: np.ndarray, statistics: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Replicates vary by chance and with the draw, but the real data have drawn the fit towards themselves: their variance
    about the replicates' mean is the first part less the second. Two replicates of one draw tell those parts apart, but
    only roughly. So the result has possible values along its first axis, and their posterior probabilities in a one-way
    analysis of variance. The spreads are hardly fitted, and keep the whole variance."""
    one = excess[::2] - excess.mean(0)
    other = excess[1::2] - excess.mean(0)
    pairs = len(one)
    share = SHARES[:, None, None, None]
    # With variances c by chance and d with the draw, share = (c - d) / (c + d), and the mean squares are c + 2d and c.
    between_over_within = (3 - share) / (1 + share)
    within = ((one - other) ** 2 / 2).sum(0)  # sums of squares
    between = ((one + other) ** 2 / 2).sum(0)
    by_chance = (within + between / between_over_within) / (2 * pairs - 1)
    log_likelihood = -(pairs - 1) / 2 * np.log(between_over_within) - (pairs - 0.5) * np.log(by_chance)
    whole = by_chance * (1 + between_over_within) / 2
    is_spread = np.char.startswith(statistics.astype(str), "spread")[:, None, None]
    return np.where(is_spread, excess.var(0), share * whole), softmax(log_likelihood, 0)


def misfits(posterior: Posterior) -> list[dict[str, Any]]:
    """The pooled statistics that the replicates do not reach, the worst first."""
    group = posterior.groups["network_check"]
    observed = group["observed"].values
    replicated = group["replicated"].values
    with np.errstate(all="ignore"):
        excess = np.log(observed / replicated)
        mean = excess.mean(0)
        count = len(excess)
        variances, weights = _variances_if_fitting(excess, group["statistic"].values)
        errors = np.sqrt(variances + excess.var(0) / count * 2)
        scores = np.nan_to_num(mean / errors, posinf=0, neginf=0)
    chance = 2 * (weights * student.sf(np.abs(scores), max(count - 1, 1))).sum(0)
    score = (weights * scores).sum(0)
    rows = []
    for statistic, one, other in np.argwhere(chance < LEVEL / max(np.isfinite(mean).sum(), 1)):
        name = str(group["statistic"].values[statistic])
        place = (statistic, one, other)
        if abs(mean[place]) > (LEAST_SPREAD if name.startswith("spread") else LEAST_DISTANCE):
            species = sorted({posterior.species[one], posterior.species[other]})
            rows.append(
                {"species": species, "statistic": name, "ratio": float(np.exp(mean[place])), "z": float(score[place])}
            )
    return sorted(rows, key=lambda row: -abs(row["z"]))
