"""Means, intervals and diagnostics of the logged statistics, and the content of `summary.json`."""

from typing import Any

import numpy as np

from allopp_ppl.results.posterior import Posterior, hpd
from allopp_ppl.results.summaries import frequencies
from allopp_ppl.results.summaries.parents import parents
from allopp_ppl.runs.convergence import Series, ess_and_r_hat

HEIGHTS = ("root_height", "mul_tree_length", "hybridization_height", "origin_height")
THETAS = ("eta", "theta_tip", "theta_hybrid")


def columns(posterior: Posterior, most_axes: int = 1) -> dict[str, Series]:
    """Every parameter under its name in the log: `eta`, `kappa.LOCUS`, `frequencies.LOCUS.A`."""
    named = {}
    for name, variable in posterior.groups["posterior"].data_vars.items():
        if variable.ndim - 2 <= most_axes:
            values, labels = variable.values, [variable[axis].values.tolist() for axis in variable.dims[2:]]
            for index in np.ndindex(values.shape[2:]):
                named[".".join([str(name), *(str(own[i]) for own, i in zip(labels, index, strict=True))])] = values[
                    (..., *index)
                ]
    return named


def _described(series: Series) -> dict[str, Any]:
    ess, r_hat = ess_and_r_hat(series)
    return {
        "mean": float(series.mean()),
        "sd": float(series.std()),
        "median": float(np.median(series)),
        "hpd95": list(hpd(series)),
        "ess": ess,
        "r_hat": r_hat if np.isfinite(r_hat) else None,
    }


def in_natural_units(statistics: dict[str, Any], mutation_rate: float, generation_time: float) -> dict[str, Any]:
    """With μ for each site and generation, a height is height/μ generations, and θ is θ/2μ diploid individuals."""
    converted = {}
    for name, row in statistics.items():
        kind = name.partition(".")[0]
        if kind in HEIGHTS or kind in THETAS:
            unit, factor = (
                ("years", generation_time / mutation_rate) if kind in HEIGHTS else ("individuals", 0.5 / mutation_rate)
            )
            converted[name] = {
                "unit": unit,
                **{key: (np.array(row[key]) * factor).tolist() for key in ("mean", "median", "hpd95")},
            }
    return converted


def summary_of(posterior: Posterior) -> dict[str, Any]:
    summary = {
        "format_version": int(posterior.idata.attrs["format_version"]),
        **posterior.record,
        "topologies": frequencies.topologies(posterior),
        "clades": frequencies.clades(posterior),
        "parents": parents(posterior),
        "statistics": {name: _described(series) for name, series in columns(posterior).items()},
    }
    if posterior.taxa.is_network:
        summary |= {
            "networks": frequencies.topologies(posterior, True),
            "shared_origins": frequencies.shared_origins(posterior),
        }
    if "hybridizations_prior" in posterior.settings:
        summary["hybridizations"] = frequencies.numbers_of_hybridizations(posterior)
    if units := posterior.record.get("units"):
        summary["natural_units"] = in_natural_units(summary["statistics"], **units)
    if "posterior_predictive" in posterior.groups:
        summary["predictive_checks"] = predictive_checks(posterior)
    return summary


def predictive_checks(posterior: Posterior) -> list[dict[str, Any]]:
    """A locus stands out if a statistic is in the outer 1% of its replicates, and four standard deviations from their
    median. A paralogue inflates θ and with it the tails of its own replicates. So that spread is read off the central 80%,
    and an isolation of five standard deviations need only be in the outer 5%."""
    rows = []
    for name, variable in posterior.groups["posterior_predictive"].data_vars.items():
        replicated, observed = (
            variable.values.reshape(-1, variable.shape[-1]),
            posterior.groups["observed_data"][name].values,
        )
        for locus, draws, value in zip(posterior.data.loci, replicated.T, observed, strict=True):
            tail = min((draws >= value).mean(), (draws <= value).mean())
            low, median, high = np.quantile(draws, [0.1, 0.5, 0.9])
            deviations = (value - median) / max((high - low) / 2.56, 0.005)
            is_isolated = name == "isolation" and tail <= 0.05 and deviations > 5
            rows.append(
                {
                    "locus": locus.name,
                    "statistic": name,
                    "observed": float(value),
                    "expected": float(draws.mean()),
                    "p": float((draws > value).mean() + (draws == value).mean() / 2),
                    "stands_out": bool(is_isolated or (tail <= 0.01 and abs(deviations) > 4)),
                }
            )
    return rows
