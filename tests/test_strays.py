"""Stray sequences are modelled and named, and a network that does not fit says so."""

from itertools import product
from types import SimpleNamespace

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from helpers import DATA, SHARED, WHEAT, needs_shared
from joint_draws import stack
from scipy import stats

import allopp_ppl as allopp
from allopp_ppl.model.coalescent import log_paralogues_last
from allopp_ppl.model.spec import LocusModel, ModelSpec
from allopp_ppl.model.strays import count_sources, log_pendant_density
from allopp_ppl.results.summaries.fit import LEAST_SPREAD, LEVEL, misfits
from allopp_ppl.sampler.starts.phasing import Distances
from allopp_ppl.sampler.starts.suspicion import MOST_SUSPICION, suspects
from allopp_ppl.simulation.from_prior import draw_from_prior, prior_model
from allopp_ppl.simulation.genealogy import draw_genealogy
from allopp_ppl.simulation.predictive import POOLED, TRIMMED, pooled_statistics
from allopp_ppl.trees.gene_tree import GeneTree
from allopp_ppl.trees.taxa import Taxa


@pytest.mark.parametrize(("alleles", "copies"), [(False, 3), (False, 2), (True, 4)])
def test_the_prior_on_the_sources_sums_to_one(x64, alleles, copies):
    spec = ModelSpec(Taxa((1, 3), 2, True), "events", False, (LocusModel(),), 0, alleles, True)
    species = np.array([0] + [1] * copies)

    def chance(tip_of):
        pendant = 0.1 * (tip_of == 4)
        tree = GeneTree(np.zeros((copies, 2), int), np.ones(copies), tip_of, np.zeros(0), np.array(copies + 1), pendant)
        sources = count_sources(spec, species, species, tree)
        return sources.log_chance(np.array([0.3, 0.2, 0.1])) - log_pendant_density(pendant).sum()

    assert np.exp(jax.vmap(chance)(np.array(list(product(range(5), repeat=copies + 1))))).sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("others", "paralogues", "chance"), [(2, 1, 1 / 3), (3, 1, 1 / 6), (1, 2, 2 / 3), (2, 2, 1 / 9), (0, 4, 2 / 3)]
)
def test_paralogues_join_last_with_the_density_that_the_simulator_has(x64, others, paralogues, chance):
    """The mean of plain density over true density is the chance that the plain coalescent gives such an order. All
    lineages reach the root, which is very low."""
    rng, n = np.random.default_rng(1), others + paralogues
    history, _, _ = draw_from_prior(
        rng, prior_model([2, 2, 4], 1, "jc", allopp.Priors(lambda_=dist.LogNormal(25, 0.1)), {})
    )
    tip_of, root = np.array([0] * others + [4] * paralogues), history.stretches[-1][-1]
    segments = SimpleNamespace(
        of_tip=np.zeros(5, int), bottom=np.array([root.bottom]), theta=np.array([root.theta_top])
    )

    def log_factor(children, height):
        return log_paralogues_last(
            segments, GeneTree(children, height[n:], tip_of, np.zeros(0), np.array(n), np.ones(n))
        )

    ratio = np.exp(-jax.vmap(log_factor)(*stack([draw_genealogy(rng, history, tip_of) for _ in range(2000)])))
    assert abs(ratio.mean() - chance) < 4 * ratio.std() / len(ratio) ** 0.5 + 1e-6


@pytest.mark.parametrize(("kind", "chances"), [("same_subgenome", 3), ("other_species", 8), ("paralogue", 8)])
def test_the_simulator_plants_each_kind_at_its_rate(kind, chances):
    truth = allopp.simulate(WHEAT, loci=300, sites=1, seed=1, **{kind: 0.05}).truth
    planted = [each for locus in truth["strays"].values() for each in locus.values()]
    assert set(planted) == {kind.replace("_", " ")}
    assert stats.binomtest(len(planted), 300 * chances, 0.05).pvalue > 1e-4


def test_a_sequence_that_is_too_near_just_one_other_is_suspected_with_it():
    """Sequences 0 and 1 are alike at the first locus. The last locus is only slow."""
    rng, apart, sites = np.random.default_rng(1), 1.0 - np.eye(40), 800
    expected = np.full((5, 40, 40), 0.08)
    expected[:, [0, 1], [1, 0]] = 0.02
    counts = np.triu(rng.poisson(sites * expected * np.array([1, 1, 1, 1, 0.8])[:, None, None]), 1)
    counts[0, 0, 1] = 0
    weight = np.broadcast_to(apart, expected.shape)
    distances = Distances((counts + counts.swapaxes(1, 2)) / sites, weight, sites * weight, np.ones(5))
    suspicion, neighbour = suspects(distances, expected, np.tile(np.arange(40), (5, 1)))
    assert suspicion[0, :2].tolist() == [MOST_SUSPICION] * 2 and neighbour[0, :2].tolist() == [1, 0]
    assert np.median(suspicion, 1).max() < MOST_SUSPICION / 5


def test_a_stray_is_named_everywhere_and_filed_under_no_subgenome(tmp_path):
    """In the stored sample, h1_p at locus002 is a paralogue."""
    result = allopp.load_result(DATA / "format-2")
    result.write_summaries(tmp_path)
    table = pd.read_csv(tmp_path / "strays.tsv", sep="\t")
    assert list(table) == ["locus", "sequence", "probability", "kind"] and len(table) == len(result.strays())
    assert table[table["probability"] > 0.5].drop(columns="probability").values.tolist() == [
        ["locus002", "h1_p", "paralogue"]
    ]
    assert "h1_p at locus002" in repr(result) and "h1_p at locus002" in (tmp_path / "report.html").read_text()
    exported = {file.stem: file.read_text() for file in result.export_alignments(tmp_path / "out", 0.6)}
    assert ">h1_p" in exported["locus002"] and ">h1_p" not in exported["locus001"]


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


def test_noise_in_the_replicates_does_not_pass_for_a_misfit():
    """Data that fit have half the replicates' variance here, which 50 pairs of replicates tell only roughly."""
    rng, shape, trials, axes = np.random.default_rng(1), (2, 4, 4), 600, ("replicate", "statistic", "species", "other")

    def is_called_a_misfit():
        by_draw, by_chance = rng.normal(0, 0.25**0.5, (50, *shape)), rng.normal(0, 0.75**0.5, (100, *shape))
        replicated = np.exp(by_draw.repeat(2, 0) + by_chance)
        observed = np.broadcast_to(np.exp(rng.normal(0, 0.5**0.5, shape)), replicated.shape)
        check = xr.Dataset(
            {"observed": (axes, observed), "replicated": (axes, replicated)},
            {"statistic": ["mean distance", "least distance"]},
        )
        return bool(misfits(SimpleNamespace(groups={"network_check": check}, species="abyz")))

    assert sum(is_called_a_misfit() for _ in range(trials)) < stats.binom.isf(1e-3, trials, LEVEL)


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
def test_all_three_kinds_at_once_are_found_and_leave_the_split_alone():
    network = "((a:0.022,(b:0.006,z:0.006):0.016):0.018,(c:0.006,z:0.006):0.034);"
    rates = {"same_subgenome": 0.05, "other_species": 0.01, "paralogue": 0.01}
    simulation = allopp.simulate(network, loci=40, individuals=2, theta=0.003, populations="constant", seed=1, **rates)
    result = allopp.run(simulation.data, seed=1, max_time=900)
    assert result.converged
    planted = {(locus, name[:2]) for locus, names in simulation.truth["strays"].items() for name in names}
    named = {(row.locus, row.sequence[:2]) for row in result.strays().itertuples() if row.probability > 0.5}
    assert len(named & planted) >= 0.75 * len(planted) and len(named - planted) <= 1 and result.network_fits
    heights = np.sort(result.idata["trees"]["height"].values, -1)
    assert np.mean(heights[..., -2] / heights[..., -1]) == pytest.approx(0.55, abs=0.07)


@pytest.mark.long
@needs_shared
@pytest.mark.parametrize(
    ("name", "settings", "flag"),
    [
        ("two_origins", {}, "--hybridizations infer"),
        ("outside", {"root": "diploids"}, "--root free"),
        ("trio_allele", {"strays": "off"}, "--strays on"),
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
    fits = [allopp.run(each.data, seed=1, draws=300, progress=False).network_fits for each in simulations]
    print(fits.count(False), "of 20 are called misfits")
    assert fits.count(False) <= 2
