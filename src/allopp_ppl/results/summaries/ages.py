"""Ages in million years, from heights and one more parameter: the substitutions for each site and year.

Each statement is lognormal, and so is a normal observation of that parameter's log in every draw. Under a flat prior on the log, its
posterior is then normal too, and no new run is needed. Several statements may disagree with a draw's relative heights; the draws
are then resampled by how well they agree.
"""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float, Int
from scipy.special import ndtri

from allopp_ppl.dating import Statement
from allopp_ppl.results.posterior import Posterior, hpd
from allopp_ppl.results.summaries.frequencies import clade_name
from allopp_ppl.trees.clades import clade_codes, clade_shares

LISTED = 0.05  # the least probability of a clade whose age is given
NARROWEST = 1e-6  # the standard deviation of a statement that is a point


class Dated(NamedTuple):
    posterior: Posterior  # resampled, if the statements are several
    factor: Float[np.ndarray, " draw"]  # million years to a unit of height at the reference locus
    effective_draws: float  # that the resampling leaves


def _heights(posterior: Posterior, statement: Statement) -> Float[np.ndarray, " draw"]:
    if statement["of"] == "root":
        return posterior.height[:, -1]
    if statement["of"] == "origin":
        wanted = statement["species"][0], statement["step"]
        return next(origin.height for origin in posterior.origins() if origin[:2] == wanted)
    tips = np.isin(posterior.species_of_tips, statement["species"])
    return np.where(posterior.below[:, :, tips].all(2), posterior.height, np.inf).min(1)


def _observed(posterior: Posterior, statement: Statement) -> tuple[Float[np.ndarray, " draw"], float]:
    """The log factor that the statement implies in each draw, and its standard deviation."""
    low, high = np.log([statement["low"], statement["high"]])
    spread = max((high - low) / (2 * ndtri(0.975)), NARROWEST)
    if statement["of"] == "rate":
        return np.log(posterior.mean_rate / 1e6) - (low + high) / 2, spread
    return (low + high) / 2 - np.log(_heights(posterior, statement)), spread


def _resampled(posterior: Posterior, rows: Int[np.ndarray, " draw"]) -> Posterior:
    def drawn(variable: xr.DataArray) -> xr.DataArray:
        return variable.copy(data=variable.values.reshape(len(rows), *variable.shape[2:])[rows].reshape(variable.shape))

    groups = {name: posterior.groups[name].map(drawn) for name in ("posterior", "trees")}
    root = xr.Dataset(attrs=posterior.idata.attrs)
    return Posterior(xr.DataTree.from_dict({"/": root, **groups, "constant_data": posterior.groups["constant_data"]}))


def dated(posterior: Posterior) -> Dated | None:
    """By the stated ages, or else by a fixed mutation rate."""
    count = len(posterior.parent)
    if not (statements := posterior.record.get("stated_ages")):
        units = posterior.record.get("units")
        return units and Dated(
            posterior, posterior.unit * units["generation_time"] / units["mutation_rate"] / 1e6, count
        )
    observed, spreads = map(np.array, zip(*(_observed(posterior, each) for each in statements), strict=True))
    precision = spreads**-2
    mean = precision @ observed / precision.sum()
    log_weight = -precision @ (observed - mean) ** 2 / 2
    weight = np.exp(log_weight - log_weight.max())
    quantiles = (np.arange(count) + 0.5) / count
    if len(statements) > 1:
        rows = np.searchsorted(np.cumsum(weight) / weight.sum(), quantiles)
        posterior, mean = _resampled(posterior, rows), mean[rows]
    noise = np.random.default_rng(0).permutation(ndtri(quantiles)) / precision.sum() ** 0.5
    return Dated(posterior, np.exp(mean + noise), float(weight.sum() ** 2 / (weight**2).sum()))


def _figures(values: np.ndarray) -> dict[str, Any]:
    return {"median": float(np.median(values)), "hpd95": list(hpd(values))}


def ages(dating: Dated) -> dict[str, Any]:
    """A clade's age is over the draws that have it. Where one occurs twice, as the polyploids of one origin do, both count."""
    posterior, factor, effective_draws = dating
    inner = slice(posterior.taxa.tips, -1)
    age = posterior.height * factor[:, None]
    codes = clade_codes(posterior.parent, posterior.taxa.species_of_tip)[:, inner]
    clades = [
        {
            "clade": clade_name(posterior, codes == code),
            "probability": float(share),
            **_figures(age[:, inner][codes == code]),
        }
        for code, share in (zip(*clade_shares(codes), strict=True) if codes.size else ())
        if share >= LISTED
    ]
    origins = [
        {
            "species": origin.species,
            "step": origin.step,
            **_figures(origin.height * factor),
            "at_least": float(np.quantile(origin.low * factor, 0.025)),
            "at_most": float(np.quantile(origin.high * factor, 0.975)),
            "only_bounded": origin.only_bounded,
        }
        for origin in posterior.origins()
    ]
    return {
        "root": _figures(age[:, -1]),
        "clades": sorted(clades, key=lambda row: -row["median"]),
        "origins": origins,
        "rate": _figures(posterior.mean_rate / factor / 1e6),
        "effective_draws": effective_draws,
    }


def age_rows(found: dict[str, Any]) -> list[list[Any]]:
    """As a table, with its header. Only an origin has bounds."""
    named = [
        ("root", "", 1.0, found["root"]),
        *(("clade", row["clade"], row["probability"], row) for row in found["clades"]),
        *(
            (f"origin, step {row['step']}" if row["step"] else "origin", row["species"], 1.0, row)
            for row in found["origins"]
        ),
    ]
    header = ["of", "species", "probability", "median", "hpd95_low", "hpd95_high", "at_least", "at_most"]
    return [header, *([*words, row["median"], *row["hpd95"], *map(row.get, header[-2:])] for *words, row in named)]
