"""The main statistics of a run, and the rule that says when they have converged."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from allopp_ppl.trees.clades import clade_codes, clade_shares
from allopp_ppl.trees.taxa import Taxa

Series = Float[np.ndarray, "chain draw"]
MAIN = (
    "likelihood",
    "root_height",
    "mul_tree_length",
    "eta",
    "lambda",
    "zeta",
    "hybridization_height",
    "hybridizations",
)
THETAS = ("site:theta_tip", "site:theta_rootward", "site:theta_hybrid")
FIELDS = (
    "parent",
    "height",
    "log_likelihood",
    "log_prior",
    "log_coalescent",
    "site:eta",
    "site:lambda",
    "site:hybrid_height",
    *THETAS,
)


class Verdict(NamedTuple):
    ess: float  # the smallest
    r_hat: float  # the largest
    slowest: str

    def meets(self, target: int) -> bool:
        return self.ess >= target and self.r_hat <= r_hat_limit(target)


def r_hat_limit(target: int) -> float:
    return 1.01 if target >= 400 else 1.02


def scalars(draws: Mapping[str, np.ndarray]) -> dict[str, Series]:
    """The log's columns that belong to no locus, from draws with the axes chain and draw."""
    height, likelihood = draws["height"], draws["log_likelihood"].sum(-1)
    prior = draws["log_prior"] + draws["log_coalescent"]
    series = {
        "posterior": prior + likelihood,
        "likelihood": likelihood,
        "prior": prior,
        "coalescent": draws["log_coalescent"],
        "root_height": height[..., -1],
        "mul_tree_length": (np.take_along_axis(height, draws["parent"], -1) - height).sum(-1),
        "eta": draws["site:eta"],
        "lambda": draws["site:lambda"],
        "zeta": np.nanmean(np.log(np.concatenate([draws[name] for name in THETAS if name in draws], -1)), -1),
    }
    if (hybrid := draws.get("site:hybrid_height")) is not None:
        series["hybridizations"] = np.isfinite(hybrid).sum(-1)
        if hybrid.shape[-1] == 1:
            series["hybridization_height"] = hybrid[..., 0]
    return series


def ess_and_r_hat(series: Series) -> tuple[float, float]:
    """The lower of the bulk's and the mean's ESS, and rank-normalised split R-hat. A constant has nothing left to learn."""
    from arviz_stats.base import array_stats

    series = np.asarray(series, float)
    if series.shape[1] < 8:
        return 0.0, np.inf
    if np.ptp(series) == 0:
        return float(series.size), 1.0
    halves = series if len(series) > 1 else series[:, series.shape[1] % 2 :].reshape(2, -1)
    is_discrete = (series == series.round()).all()  # ranks about the median say nothing then
    with np.errstate(all="ignore"):
        ess = min(
            float(array_stats.ess(series, method=method)) for method in (["mean"] if is_discrete else ["bulk", "mean"])
        )
        r_hat = float(array_stats.rhat(halves, method="split" if is_discrete else "rank"))
    return float(np.nan_to_num(ess)), r_hat if np.isfinite(r_hat) else np.inf


def uncertain_clades(parent: np.ndarray, taxa: Taxa) -> list[Series]:
    """The presence of each clade whose probability is between 0.1 and 0.9."""
    codes = clade_codes(parent.reshape(-1, taxa.nodes), taxa.species_of_tip)[:, taxa.tips :]
    distinct, share = clade_shares(codes)
    return [(codes == code).any(1).reshape(parent.shape[:2]) for code in distinct[(share >= 0.1) & (share <= 0.9)]]


def _verdict(named: list[tuple[str, Any]]) -> Verdict:
    ess, r_hat = np.array([ess_and_r_hat(series) for _, series in named]).T
    return Verdict(float(ess.min()), float(r_hat.max()), named[ess.argmin()][0])


def _main_statistics(draws: Mapping[str, np.ndarray], taxa: Taxa) -> Iterator[tuple[str, Any]]:
    series = scalars(draws)
    yield from ((name, series[name]) for name in MAIN if name in series)
    yield from (("a clade", presence) for presence in uncertain_clades(draws["parent"], taxa))


def judge(draws: Mapping[str, np.ndarray], taxa: Taxa) -> Verdict:
    return _verdict(list(_main_statistics(draws, taxa)))


def has_converged(draws: Mapping[str, np.ndarray], taxa: Taxa, target: int) -> bool:
    """As `judge` would find, but it stops at the first statistic that falls short."""
    return all(_verdict([statistic]).meets(target) for statistic in _main_statistics(draws, taxa))


def is_still_drifting(draws: Mapping[str, np.ndarray]) -> bool:
    """Whether the later draws of a stage of warm-up differ between the chains, or between their halves."""
    series = scalars(draws)
    later = [
        (name, series[name][:, series[name].shape[1] // 3 :])
        for name in ("likelihood", "root_height", "mul_tree_length", "zeta")
    ]
    return _verdict(later).r_hat > 1.15
