"""The main statistics of a run, and the rule that says when they have converged."""

from collections.abc import Iterator, Mapping, Sequence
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
    "up",
    "origin_height",
    "height",
    "log_likelihood",
    "log_prior",
    "log_coalescent",
    "site:eta",
    "site:lambda",
    "site:hybrid_height",
    *THETAS,
)

# A clade whose stem is under a tenth of its usual length in so many draws cannot be certain, however long a chain keeps it.
NEAR_ZERO, OFTEN, FEWEST_CHANGES = 0.1, 0.03, 6


class Evidence(NamedTuple):
    taxa: Taxa
    series: Mapping[str, Series]
    trees: Mapping[str, np.ndarray]  # `parent`, `height` and `up`, with the axes chain and draw
    any_topology: bool  # whether the prior is known to allow every neighbour of a topology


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


def origin_series(taxa: Taxa, species: Sequence[str], heights: np.ndarray) -> dict[str, Series]:
    """The height of every hybridization in each polyploid's ancestry, where there can be several."""
    return {
        f"the origin of {species[index]}" + (f", step {step}" if step else ""): heights[..., column]
        for column, (index, step) in enumerate(taxa.origins if taxa.max_hybridizations > 1 else ())
    }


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


def open_clades(evidence: Evidence) -> Iterator[tuple[np.uint64, Series, bool]]:
    """The code and the presence of each clade that is not settled, and whether the chains are frozen on it.

    Those are the clades with a probability between 0.1 and 0.9, and those that the chains have hardly ever left although
    the stem often shrinks to nothing, where the two other resolutions must be about as good."""
    taxa, shape = evidence.taxa, evidence.trees["parent"].shape[:2]
    parent, height, up = (evidence.trees[name].reshape(shape[0] * shape[1], -1) for name in ("parent", "height", "up"))
    inner = slice(taxa.tips, taxa.nodes - 1)
    codes, stem = (
        clade_codes(parent, taxa.species_of_tip)[:, inner],
        (np.take_along_axis(height, parent, 1) - height) / height[:, -1:],
    )
    # No interchange crosses a hybridization, and the rule for the root may forbid one.
    crossable = up[:, inner] < taxa.nodes - (taxa.is_network and not taxa.free_root)
    for code, share in zip(*clade_shares(codes), strict=True) if codes.size else ():
        if share < 0.1:
            continue
        found = codes == code
        presence, lengths = found.any(1).reshape(shape), stem[:, inner][found]
        if share <= 0.9:
            yield code, presence, False
        elif evidence.any_topology and (presence[:, 1:] != presence[:, :-1]).sum() < FEWEST_CHANGES:
            if ((lengths < NEAR_ZERO * lengths.mean()) & crossable[found]).mean() >= OFTEN:
                yield code, presence, True


def _verdict(named: list[tuple[str, Any]]) -> Verdict:
    ess, r_hat = np.array([ess_and_r_hat(series) for _, series in named]).T
    return Verdict(float(ess.min()), float(r_hat.max()), named[ess.argmin()][0])


def _verdicts(evidence: Evidence) -> Iterator[Verdict]:
    for name, series in evidence.series.items():
        if name in MAIN or name.startswith("the origin of"):
            yield _verdict([(name, series)])
    for _, presence, frozen in open_clades(evidence):
        yield (
            Verdict(0.0, 1.0, "a clade on a very short branch, which the chains do not leave")
            if frozen
            else _verdict([("a clade", presence)])
        )


def judge(evidence: Evidence) -> Verdict:
    verdicts = list(_verdicts(evidence))
    return min(verdicts)._replace(r_hat=max(verdict.r_hat for verdict in verdicts))


def has_converged(evidence: Evidence, target: int) -> bool:
    """As `judge` would find, but it stops at the first statistic that falls short."""
    return all(verdict.meets(target) for verdict in _verdicts(evidence))


def is_still_drifting(draws: Mapping[str, np.ndarray]) -> bool:
    """Whether the later draws of a stage of warm-up differ between the chains, or between their halves."""
    series = scalars(draws)
    later = [
        (name, series[name][:, series[name].shape[1] // 3 :])
        for name in ("likelihood", "root_height", "mul_tree_length", "zeta")
    ]
    return _verdict(later).r_hat > 1.15
