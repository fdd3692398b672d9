"""Defaults follow the data, and what cannot be is refused by name."""

import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import data_with

import allopp_ppl as allopp
from allopp_ppl.configuration.choice import choose_model, describe_model
from allopp_ppl.configuration.priors_file import priors_from_toml
from allopp_ppl.settings import Settings


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"eta": dist.Normal(0, 1)}, "eta, Normal, has the support"),
        ({"lambda_": dist.Poisson(3.0)}, "lambda, Poisson"),
        ({"frequencies": dist.Dirichlet(np.ones(3))}, "frequencies.*4 shares"),
        ({"invariant_share": dist.Exponential(1.0)}, "invariant_share.*from 0 to 1"),
        ({"kappa": 2.0}, "kappa is 2.0"),
        ({"tip_shape": 0}, "tip_shape"),
        ({"scenarios": [1, 1]}, "scenarios"),
    ],
)
def test_a_wrong_prior_is_refused_by_name(arguments, words):
    with pytest.raises(allopp.InputError, match=words):
        allopp.Priors(**arguments)


def test_a_misspelt_prior_in_a_file_gets_a_suggestion():
    with pytest.raises(allopp.InputError, match="priors.toml.*'kapa'.*kappa"):
        priors_from_toml('kapa = { distribution = "Gamma", concentration = 2 }', "priors.toml")


@pytest.mark.parametrize(
    ("subgenomes", "settings", "words"),
    [
        ({"a": 1, "b": 1, "h": 3}, {"hybridizations": 1}, "allow 2 hybridizations"),
        ({"a": 1, "w": 4}, {"hybridizations": 4}, "from 2 to 3"),
        ({"a": 1, "b": 1, "h": 3}, {"network_prior": "birth-death"}, "--network-prior events"),
        ({"a": 1, "z": 2}, {"root": "diploids"}, "--root free"),
    ],
)
def test_what_the_ploidies_cannot_have_is_refused_with_what_they_can(subgenomes, settings, words):
    with pytest.raises(allopp.InputError, match=words):
        allopp.run(data_with(subgenomes), **settings)


@pytest.mark.parametrize(
    ("subgenomes", "loci", "priors", "expected"),
    [
        ({"a": 1, "b": 1, "y": 2, "z": 2}, 19, "default", ("diploids", 1, "off")),
        ({"a": 1, "b": 1, "c": 1, "z": 2}, 20, "default", ("free", "infer", "on")),
        ({"a": 1, "b": 1, "c": 1, "z": 2}, 1, "beast", ("diploids", "infer", "off")),
        ({"y": 2, "z": 3}, 1, "default", ("free", "infer", "off")),
    ],
)
def test_defaults_follow_the_data(subgenomes, loci, priors, expected):
    data = data_with(subgenomes, loci)
    described = describe_model(choose_model(data, Settings(), allopp.Priors(preset=priors)), data)
    assert (described["root"], described["hybridizations"], described["strays"]) == expected
