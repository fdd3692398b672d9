"""How well some chains have settled a figure."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from allopp_ppl.thresholds import superchain_size

Series = Float[np.ndarray, "chain draw"]
LEAST_VARIANCE = 0.1 * 0.9  # a probability nearer to 0 or 1 is held to the Monte Carlo error allowed at 0.1 and 0.9


class Verdict(NamedTuple):
    ess: float  # the smallest
    r_hat: float  # the largest
    slowest: str

    def record(self) -> dict[str, Any]:
        return {"ess": self.ess, "r_hat": self.r_hat if np.isfinite(self.r_hat) else None, "slowest": self.slowest}

    def meets(self, target: int) -> bool:
        return self.ess >= target and self.r_hat <= r_hat_limit(target)


def r_hat_limit(target: int) -> float:
    return 1.01 if target >= 400 else 1.02


def _compared(series: Series) -> Series:
    """The rows whose halves R-hat compares. A superchain's has the earlier halves of all its chains, and then the later ones."""
    chains, draws = series.shape
    halves = series[:, draws % 2 :].reshape(chains, 2, -1)
    if (size := superchain_size(chains)) > 1:
        return halves.reshape(-1, size, 2, draws // 2).swapaxes(1, 2).reshape(chains // size, -1)
    return series if chains > 1 else halves[0]


def ess_and_r_hat(series: Series) -> tuple[float, float]:
    """The lower of the bulk's and the mean's ESS, and rank-normalised split R-hat. A constant has nothing left to learn.

    Of many chains it is the nested R-hat (Margossian et al. 2024), which asks whether they have forgotten their starts, and not
    whether each is long."""
    from arviz_stats.base import array_stats

    series = np.asarray(series, float)
    if series.shape[1] < 8:
        return 0.0, np.inf
    if np.ptp(series) == 0:
        return float(series.size), 1.0
    is_discrete = (series == series.round()).all()  # ranks about the median say nothing then
    with np.errstate(all="ignore"):
        ess = min(
            float(array_stats.ess(series, method=method)) for method in (["mean"] if is_discrete else ["bulk", "mean"])
        )
        r_hat = float(array_stats.rhat(_compared(series), method="split" if is_discrete else "rank"))
    return float(np.nan_to_num(ess)), r_hat if np.isfinite(r_hat) else np.inf


def of_quantity(name: str, series: Series) -> Verdict:
    return Verdict(*ess_and_r_hat(series), name)


def of_probability(name: str, holds: Bool[np.ndarray, "chain draw"]) -> Verdict:
    """By its Monte Carlo error √(p(1 − p)/ESS), and by how far the chains differ, whatever p is.

    Both are measured against the variance p(1 − p), but against no less than `LEAST_VARIANCE`. So a rare event needs few
    visits if they are short, and one chain that dwells where the others never go fails however high the pooled p is."""
    ess, r_hat = ess_and_r_hat(holds.astype(float))
    variance = float(holds.var())
    scale = min(variance / LEAST_VARIANCE, 1.0) if variance else 1.0
    return Verdict(ess / scale, (1 + (r_hat**2 - 1) * scale) ** 0.5, name)
