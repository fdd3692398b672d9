"""Means, intervals and diagnostics of the logged statistics, and the content of `summary.json`."""

from typing import Any

import numpy as np

from allopp_ppl.claims.histories import OriginHeights
from allopp_ppl.claims.precision import Series, ess_and_r_hat
from allopp_ppl.results.posterior import Posterior, hpd
from allopp_ppl.results.summaries import frequencies
from allopp_ppl.results.summaries.ages import Dated, ages
from allopp_ppl.results.summaries.causes import explained_misfits
from allopp_ppl.results.summaries.concordance import Concordance, contradicted_constraints
from allopp_ppl.results.summaries.fit import predictive_checks
from allopp_ppl.results.summaries.flows import flows
from allopp_ppl.results.summaries.parents import parents
from allopp_ppl.results.summaries.readings import agreed_clades, doubtful_loci, readings
from allopp_ppl.results.summaries.sensitivity import prior_sensitivity
from allopp_ppl.results.summaries.strays import strays
from allopp_ppl.results.summaries.summary_trees import SummaryTree
from allopp_ppl.thresholds import AVERAGING_LOCI

HEIGHTS = ("root_height", "mul_tree_length", "hybridization_height", "origin_height", "earlier_origin_height")
THETAS = ("eta", "theta_tip", "theta_hybrid")


def columns(posterior: Posterior, most_axes: int = 1) -> dict[str, Series]:
    """Every parameter under its name in the log: `eta`, `kappa.LOCUS`, `frequencies.LOCUS.A`."""
    named = {}
    for name, variable in posterior.groups["posterior"].data_vars.items():
        if variable.ndim - 2 <= most_axes:
            values = variable.values
            labels = [variable[axis].values.tolist() for axis in variable.dims[2:]]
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
                "ess": row["ess"],
            }
    return converted


def _in_other_units(posterior: Posterior, statistics: dict[str, Any]) -> dict[str, Any]:
    """The heights and θ at the average locus, and in years and individuals."""
    units = posterior.record.get("units")
    has_many_loci = len(posterior.data.loci) >= AVERAGING_LOCI and "height_unit" in posterior.record
    if not units and not has_many_loci:
        return {}
    mean_rate = posterior.mean_rate.reshape(posterior.shape)
    averaged = {
        name: _described(series * mean_rate)
        for name, series in columns(posterior).items()
        if name.partition(".")[0] in HEIGHTS + THETAS
    }
    found = {"at_average_locus": averaged} if has_many_loci else {}
    if units:
        found["natural_units"] = in_natural_units(averaged if posterior.is_averaged else statistics, **units)
        if _has_second_dates(posterior):
            found["natural_units_at_average_locus"] = in_natural_units(averaged, **units)
    return found


def _has_second_dates(posterior: Posterior) -> bool:
    """Dates at the reference locus hang on which locus that is, so the average locus's come with them."""
    return bool(posterior.record.get("units")) and not posterior.is_averaged and len(posterior.data.loci) > 1


def summary_of(concordance: Concordance, tree: SummaryTree, dating: Dated | None) -> dict[str, Any]:
    posterior = concordance.posterior
    summary = {
        "format_version": int(posterior.idata.attrs["format_version"]),
        **posterior.record,
        "diploids": posterior.species[: posterior.taxa.diploids],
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
    if posterior.taxa.lineage_rates:
        rows = ((name, summary["statistics"][f"lineage_rate.{name}"]) for name in posterior.species)
        summary["lineage_rates"] = [
            {"species": name, "median": row["median"], "hpd95": row["hpd95"]} for name, row in rows
        ]
    if "hybridizations_prior" in posterior.settings:
        summary["hybridizations"] = frequencies.numbers_of_hybridizations(posterior)
    summary |= _in_other_units(posterior, summary["statistics"])
    if dating:
        summary["ages"] = ages(dating)
    for row in summary["parents"] if "plastid" in summary else ():
        row["mother"] = summary["plastid"]["mothers"][row["species"]][0]
    if "split_species" in summary and posterior.taxa.is_network:
        summary["origins_within_species"] = frequencies.origins_within(posterior, summary["split_species"])
    if "log_prior" in posterior.groups:
        summary["prior_sensitivity"] = prior_sensitivity(posterior)
    summary |= {
        "flows": flows(posterior),
        "strays": strays(posterior),
        "doubtful_clades": frequencies.doubtful_clades(posterior),
        "doubtful_loci": doubtful_loci(posterior),
        "network_fits": None,
    }
    if not posterior.record["converged"] and posterior.shape[0] > 1:
        summary |= {"readings": readings(concordance), "agreed_clades": agreed_clades(posterior)}
    if posterior.taxa.constraints:
        summary["contradicted_constraints"] = contradicted_constraints(concordance)
    if "network_check" in posterior.groups:
        summary["misfits"] = explained_misfits(concordance, tree)
        summary["network_fits"] = not summary["misfits"]
    if "posterior_predictive" in posterior.groups:
        summary["predictive_checks"] = predictive_checks(posterior)
    return summary


def _origins(posterior: Posterior) -> list[dict[str, Any]]:
    """Each hybridization in each polyploid's ancestry, in the unit shown."""

    def figures(origin: OriginHeights, unit: np.ndarray) -> dict[str, Any]:
        return {
            "median": float(np.median(origin.height * unit)),
            "hpd95": list(hpd(origin.height * unit)),
            "at_least": float(np.quantile(origin.low * unit, 0.025)),
            "at_most": float(np.quantile(origin.high * unit, 0.975)),
        }

    rows = []
    for origin in posterior.origins():
        row = {"species": origin.species, "step": origin.step, **figures(origin, posterior.unit)}
        row["only_bounded"] = origin.only_bounded
        if _has_second_dates(posterior):
            row["at_average_locus"] = figures(origin, posterior.mean_rate)
        rows.append(row)
    return rows
