"""A network that does not fit says so, and one that fits is seldom said not to."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from helpers import SHARED, needs_shared
from scipy import stats

import allopp_ppl as allopp
from allopp_ppl.results.summaries.fit import LEAST_SPREAD, LEVEL, misfits
from allopp_ppl.simulation.predictive import POOLED, TRIMMED, pooled_statistics


def test_a_misfit_stands_beside_converged_with_the_flags_to_try(demo, tmp_path):
    assert demo.network_fits is True
    idata = demo.idata.copy(deep=True)
    idata["network_check"]["observed"].loc[{"statistic": "mean distance", "species": "a", "other": "z"}] *= 3
    result = allopp.Result(idata)
    assert result.network_fits is False and result.misfits()["species"].tolist() == [["a", "z"]]
    assert "converged, but THE NETWORK DOES NOT FIT" in repr(result)
    assert all(flag in repr(result) for flag in ("--hybridizations infer", "--root free", "--strays on"))
    result.write_summaries(tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert page.index("does NOT fit") < page.index("The answer")


def made_up_misfits(rng, pairs, species, share, shift=0.0):
    """Data that fit have this share of the replicates' variance. One statistic is shifted by so many of their deviations."""
    shape, axes = (1, species, species), ("replicate", "statistic", "species", "other")
    by_draw = rng.normal(0, ((1 - share) / 2) ** 0.5, (pairs, *shape))
    by_chance = rng.normal(0, ((1 + share) / 2) ** 0.5, (2 * pairs, *shape))
    replicated = np.exp(by_draw.repeat(2, 0) + by_chance)
    observed = rng.normal(0, share**0.5, shape)
    observed[0, 0, 1] += shift * share**0.5
    observed = np.broadcast_to(np.exp(observed), replicated.shape)
    check = xr.Dataset(
        {"observed": (axes, observed), "replicated": (axes, replicated)}, {"statistic": ["mean distance"]}
    )
    return misfits(SimpleNamespace(groups={"network_check": check}, species=range(species)))


@pytest.mark.parametrize(("pairs", "species"), [(50, 6), (20, 12)])
def test_noise_in_the_replicates_does_not_pass_for_a_misfit(pairs, species):
    """Among many statistics, few replicates make some variances look far too small."""
    rng, trials = np.random.default_rng(1), 600
    false_alarms = sum(bool(made_up_misfits(rng, pairs, species, 0.5)) for _ in range(trials))
    assert false_alarms < stats.binom.isf(1e-3, trials, LEVEL)


def test_a_misfit_is_found_although_the_fit_has_absorbed_part_of_it():
    rng = np.random.default_rng(1)
    found = [[0, 1] in [row["species"] for row in made_up_misfits(rng, 50, 6, 0.2, shift=7)] for _ in range(100)]
    assert np.mean(found) > 0.75  # it is 3.1 of the replicates' deviations, under the 3.2 that 36 statistics need


@pytest.mark.parametrize(("odd_loci", "trimmed", "is_misfit"), [(2, 0, True), (2, TRIMMED, False), (15, TRIMMED, True)])
def test_a_few_loci_among_hundreds_do_not_widen_a_spread_but_many_do(odd_loci, trimmed, is_misfit):
    rng = np.random.default_rng(1)
    distances = rng.lognormal(-3, 0.1, (300, 2, 8, 8))
    distances[250:, :, 0, 1] = np.nan
    odd = distances.copy()
    odd[:odd_loci, :, 0, 1] *= 4
    ratio = pooled_statistics(odd, trimmed) / pooled_statistics(distances, trimmed)
    assert (np.log(ratio[POOLED.index("spread of the mean distance"), 0, 1]) > LEAST_SPREAD) == is_misfit


@pytest.mark.long
@needs_shared
@pytest.mark.parametrize(
    ("name", "settings", "flag"),
    [
        ("two_origins", {}, "--hybridizations infer"),
        ("outside", {"root": "diploids"}, "--root free"),
        ("trio_allele", {"strays": "off", "gene_flow": "off"}, "--strays on"),  # a flow could explain them too
    ],
)
def test_a_model_that_forbids_the_truth_is_a_misfit(name, settings, flag):
    result = allopp.run(SHARED / "data" / name, seed=1, draws=400, **settings)
    assert result.network_fits is False and flag in repr(result)


@pytest.mark.long
def test_data_from_the_model_seldom_misfit():
    simulations = (
        allopp.simulate(name, loci=16, theta=0.004, seed=seed) for name in ("A1", "B3") for seed in range(10)
    )
    fits = [allopp.run(each.data, seed=1, warmup=140, draws=150, progress=False).network_fits for each in simulations]
    print(fits.count(False), "of 20 are called misfits")
    assert fits.count(False) <= 2


def test_a_paralogue_stands_out():
    data = allopp.demo_data()
    rng, locus = np.random.default_rng(1), data.loci[2]
    far = "".join(rng.choice(list("ACGT")) if rng.random() < 0.3 else base for base in locus.sequences[0])
    loci = (*data.loci[:2], replace(locus, sequences=(far, *locus.sequences[1:])), data.loci[3])
    result = allopp.run(replace(data, loci=loci), draws=200, seed=1, progress=False)
    checks = result.predictive_checks()
    assert set(checks[checks["stands_out"]]["locus"]) == {"locus003"} and "locus003 stands out" in repr(result)
