"""Means, intervals and diagnostics of the logged statistics, and the content of `summary.json`."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from allopp_ppl.results.posterior import Posterior, hpd
from allopp_ppl.results.summaries import frequencies
from allopp_ppl.results.summaries.fit import misfits, predictive_checks
from allopp_ppl.results.summaries.parents import parents
from allopp_ppl.results.summaries.strays import strays
from allopp_ppl.runs.convergence import Series, ess_and_r_hat
from allopp_ppl.trees.network import Network

HEIGHTS = ("root_height", "mul_tree_length", "hybridization_height", "origin_height", "earlier_origin_height")
THETAS = ("eta", "theta_tip", "theta_hybrid")
BOUND_DRAWS = 600
CHAINS_APART = 2.0  # standard deviations within a chain
OPEN_SPREAD = 0.2  # the standard deviation of a uniform share is 0.29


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


def doubtful_loci(posterior: Posterior) -> list[dict[str, Any]]:
    """Those at which the chains keep to different gene trees or strays, the furthest apart in log likelihood first."""
    values = posterior.groups["log_likelihood"]["alignment"].values
    apart, spread = np.ptp(values.mean(1), axis=0), values.var(1).mean(0) ** 0.5
    return [
        {"locus": posterior.data.loci[index].name, "log_likelihood_apart": float(apart[index])}
        for index in np.argsort(-apart)
        if apart[index] > CHAINS_APART * spread[index]
    ]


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
            "origins": _origins(posterior),
        }
    if "hybridizations_prior" in posterior.settings:
        summary["hybridizations"] = frequencies.numbers_of_hybridizations(posterior)
    if posterior.is_averaged:
        unit = posterior.unit.reshape(posterior.shape)
        scaled = {
            name: series * unit
            for name, series in columns(posterior).items()
            if name.partition(".")[0] in HEIGHTS + THETAS
        }
        summary["at_average_locus"] = {name: _described(series) for name, series in scaled.items()}
    if units := posterior.record.get("units"):
        summary["natural_units"] = in_natural_units(summary.get("at_average_locus", summary["statistics"]), **units)
    summary |= {
        "strays": strays(posterior),
        "doubtful_clades": frequencies.doubtful_clades(posterior),
        "doubtful_loci": doubtful_loci(posterior),
        "network_fits": None,
    }
    if "network_check" in posterior.groups:
        summary["misfits"] = misfits(posterior)
        summary["network_fits"] = not summary["misfits"]
    if "posterior_predictive" in posterior.groups:
        summary["predictive_checks"] = predictive_checks(posterior)
    return summary


def _origins(posterior: Posterior) -> list[dict[str, Any]]:
    """Each hybridization in each polyploid's ancestry, in the unit shown. If its place between its two bounds is about as
    open as under the prior, the data say no more than those."""
    rows, every = [], slice(None, None, -(-len(posterior.up) // BOUND_DRAWS))
    networks = [posterior.network(draw) for draw in range(len(posterior.up))[every]]
    for name, tips in posterior.polyploids().items():
        found = (
            np.array([sorted(_bounds(network, tips.tolist())) for network in networks])
            * posterior.unit[every, None, None]
        )
        for step, (height, low, high) in enumerate(found.transpose(1, 2, 0)):
            limits = {"at_least": float(np.quantile(low, 0.025)), "at_most": float(np.quantile(high, 0.975))}
            is_open = bool(((height - low) / (high - low)).std() > OPEN_SPREAD)
            rows.append(
                {
                    "species": name,
                    "step": step,
                    "median": float(np.median(height)),
                    "hpd95": list(hpd(height)),
                    **limits,
                    "only_bounded": is_open,
                }
            )
    return rows


def _bounds(network: Network, strands: list[int]) -> Iterator[tuple[float, float, float]]:
    """The height, and the speciations below and above it, of each hybridization that these strands reach."""
    foot = lineage = network.origin(strands[0])
    if len(strands) > 1:
        while network.is_leg(foot):
            foot = network.under(foot)[0]
        ceiling = min(network.height[network.up[network.branch(each)[-1]]] for each in network.strands(lineage))
        yield network.height[network.up[lineage]], network.height[foot], ceiling
        for leg in network.legs(lineage):
            yield from _bounds(network, network.strands(leg))
