"""Bayes factors, the origins within a species, and how far figures rest on the priors."""

import arviz_stats
import numpy as np
import pytest
from helpers import DATA, DEMO

import allopp_ppl as allopp


def test_a_sure_statement_gets_a_bound_from_its_exact_prior(demo):
    """Scenario A, in which the legs join a and b, has the prior 1/3. With one hybridization y and z must share it."""
    result = demo.with_hypotheses("z = b × a", "z = a x a", "y & z")
    sure, false, foregone = result.to_dict()["hypotheses"]
    assert sure["prior"] == pytest.approx(1 / 3, abs=4 * (2 / 9 / 20_000) ** 0.5)
    assert sure["probability"] > 0.98 and sure["bayes_factor"] > 50
    assert false["bayes_factor"] < 0.1 and foregone["bayes_factor"] is None
    assert "z = b × a: p =" in repr(result)


def test_a_polyploid_parent_and_an_open_one_can_be_stated(wheat):
    rows = wheat.with_hypotheses("h = t x d", "h = d x ?", "h = a x d").hypotheses()
    assert rows["prior"][0] < rows["prior"][1] and rows["probability"][0] <= rows["probability"][1]
    assert rows["probability"][0] > 0.9 and (rows["probability"][2], rows["bound"][2]) == (0, "at most")
    assert rows["bayes_factor"][2] > 1, "the stored run is far too short to rule anything out"


@pytest.mark.parametrize("text", ["z", "a = y x z", "z = a", "z = a x q", "y & z = a x b", "z = ? x ?"])
def test_a_bad_hypothesis_is_refused_before_the_run(text):
    with pytest.raises(allopp.InputError, match="hypothesis"):
        allopp.run(DEMO, hypothesis=text)


def test_the_shift_under_a_heavier_prior_is_that_of_reweighting(demo):
    row = demo.prior_sensitivity().iloc[0]
    logs, prior = np.log(demo.idata["posterior"]["root_height"].values), demo.idata["log_prior"][row["prior"]].values
    mean = [np.average(logs, weights=np.exp((2**power - 1) * prior)) for power in (-0.01, 0.01)]
    assert row["shift"] == pytest.approx((mean[1] - mean[0]) / 0.02 / logs.std(), rel=0.01)
    eta = np.log(demo.idata["posterior"]["eta"].values)
    np.testing.assert_allclose(
        demo.idata["log_prior"]["eta"], -(((eta + 6) / 1.5) ** 2) / 2 - np.log(1.5 * (2 * np.pi) ** 0.5)
    )


def test_arviz_psense_takes_the_result(demo):
    assert 0 < float(arviz_stats.psense(demo.idata, var_names=["root_height"])["root_height"]) < 1


def test_the_individuals_of_a_species_can_be_taken_apart():
    data = allopp.load(DATA / "B3_9x3", split_species="z", exclude_individual="z3")
    assert data.split == {"z": ["z_z1", "z_z2"]} and "z" not in data.species and data.species["z_z1"] == 4
