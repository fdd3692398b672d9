"""The answer claims no more than the data can show, and the methods leave out nothing that a reader needs."""

import json
import re

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from fabricated import result_from_prior
from helpers import data_with

import allopp_ppl as allopp
from allopp_ppl.configuration.choice import choose_model
from allopp_ppl.configuration.priors_file import priors_from_toml
from allopp_ppl.results.words.methods import methods
from allopp_ppl.sampler.starts.start import begin, draw_start
from allopp_ppl.settings import Settings


def section(result, title):
    (found,) = (part for part in repr(result).split("\n\n") if part.startswith(title))
    return [line.strip() for line in found.splitlines()[1:]]


def with_record(result, settings=(), **changes):
    idata, record = result.idata.copy(deep=True), json.loads(result.idata.attrs["run"])
    idata.attrs["run"] = json.dumps(record | changes | {"settings": record["settings"] | dict(settings)})
    return allopp.Result(idata)


def test_without_a_diploid_no_parent_is_certain_and_one_origin_has_its_own_probability(demo):
    result = result_from_prior(demo, [4, 4])
    shared = result.shared_origins().loc["y", "z"]
    *parents, origin = section(result, "Parents")
    assert [line[:3] for line in parents] == ["y =", "z ="] and not any("p =" in line for line in parents)
    assert 0.5 < shared < 0.8 and origin == f"One origin of y and z has p = {shared:.2f}."


def test_the_only_diploid_is_no_parent_and_the_only_number_has_no_bayes_factor(demo, tmp_path):
    result = result_from_prior(demo, [2, 4])
    assert "a is the only diploid" in section(result, "Parents")[0] and "p = 1.00" not in repr(result)
    assert section(result, "Number of hybridizations") == ["1: the only number possible"]
    result.write_summaries(tmp_path)
    assert "too extreme" not in (tmp_path / "report.html").read_text()


def test_species_of_one_certain_origin_share_a_line(demo):
    assert section(demo, "Parents")[0].startswith("y, z = ")


def test_no_height_is_listed_twice(demo):
    """With three hybridizations, six subgenomes must reach some of them by two ways."""
    result = result_from_prior(demo, [2, 12], hybridizations=3)
    said = [line.partition(": ")[2] for line in section(result, "Heights") if ": " in line]
    assert len(set(said)) == len(said) > 2
    stated = [row["median"] for row in result.to_dict()["origins"][1:]]
    np.testing.assert_allclose(result.idata["posterior"]["earlier_origin_height"].median(["chain", "draw"]), stated)


def test_dates_at_the_reference_locus_say_so_and_come_with_the_average_locus(demo):
    dated = demo.with_units(1e-8)
    draws = demo.idata["posterior"]
    averaged = float((draws["root_height"] * draws["rate"].mean("locus")).median()) * 1e8
    assert dated.to_dict()["natural_units_at_average_locus"]["root_height"]["median"] == pytest.approx(averaged)
    root, origin, *rest = section(dated, "Heights")
    assert "reference locus, locus001" in root and f"{float(f'{averaged:.3g}'):,.0f} years" in root
    assert "by the average locus" in origin and "--reference-locus" in rest[0]


def rate_spread(parameters):
    numpyro.factor("spread", -parameters.sites["rate"].var() * numpyro.sample("weight", dist.Exponential(1.0)))


@pytest.mark.parametrize(
    ("extra", "calibrated"),
    [
        (priors_from_toml('[root_height]\ndistribution = "HalfNormal"\nscale = 1', "text").extra, True),
        (lambda parameters: numpyro.factor("fossil", -parameters.sites["node_height"][0]), True),
        (rate_spread, False),
    ],
)
def test_a_factor_on_a_height_is_known_for_a_calibration(x64, extra, calibrated):
    data = data_with({"a": 1, "b": 1, "z": 2}, loci=3)
    model = choose_model(data, Settings(), allopp.Priors(extra=extra)).with_plan(data)
    loci = model.plan.pack(data)
    shapes = jax.eval_shape(
        lambda start: begin(model, loci, start), draw_start(np.random.default_rng(1), model, data, loci)
    )
    state = jax.tree.map(lambda x: np.ones(x.shape, x.dtype), shapes.state)
    assert model.is_calibrated(state.topology, state.sites) == calibrated


def test_a_calibrated_result_of_an_earlier_release_is_shown_in_the_calibrations_unit(wheat):
    priors = wheat.to_dict()["settings"]["priors"] | {"extra": "root_height ~ Normal(loc=0.3, scale=0.01)"}
    summary = with_record(wheat, {"priors": priors}, height_unit="average locus").with_units(1e-8).to_dict()
    assert summary["natural_units"]["root_height"]["median"] == pytest.approx(
        summary["statistics"]["root_height"]["median"] * 1e8
    )


@pytest.mark.long
def test_the_root_that_was_calibrated_is_the_root_that_is_printed(tmp_path):
    """The reference locus is twice as fast as the others, as is the calibration."""
    slow = allopp.simulate("A1", loci=20, sites=200, theta=0.004, seed=1).data
    fast = allopp.simulate("((a:0.04,(z:0.02)#H1:0.02):0.01,(b:0.03,#H1:0.01):0.02);", loci=1, sites=200, seed=1).data
    (tmp_path / "priors.toml").write_text('[root_height]\ndistribution = "Uniform"\nlow = 0.0495\nhigh = 0.0505')
    data = allopp.Dataset(slow.species, (*fast.loci, *slow.loci[1:]))
    result = allopp.run(
        data, priors=tmp_path / "priors.toml", mutation_rate=0.05 / 30e6, draws=50, seed=1, predictive=False
    )
    years = re.search(r"Root: .*?or ([\d,]+) years", repr(result))[1]
    assert int(years.replace(",", "")) == pytest.approx(30e6, rel=0.011)
    assert result.to_dict()["at_average_locus"]["root_height"]["median"] < 0.04


def test_the_methods_hold_what_the_run_was_given_and_how_it_went(demo):
    priors = priors_from_toml(
        'tip_shape = 3\nkappa = { distribution = "Gamma", concentration = 2 }\n'
        '[[origin_height]]\nspecies = "z"\ndistribution = "Uniform"\nlow = 0\nhigh = 0.5',
        "text",
    )
    result = with_record(demo, {"priors": priors.describe(), "alleles": True}, calibrated=True).with_units(7e-9, 2)
    result.idata["network_check"]["observed"].loc[{"statistic": "mean distance", "species": "a", "other": "z"}] *= 3
    summary = allopp.Result(result.idata).to_dict()
    text = methods(summary, 4, 100)
    for words in (
        "origin_height of z, step 0 ~ Uniform",
        "kappa: Gamma",
        "tip_shape: 3",
        "--alleles",
        "7e-09",
        "misfit: ",
    ):
        assert words in text
    assert f"the smallest ESS was {summary['convergence']['ess']:.0f}" in text and "frequencies" not in text
