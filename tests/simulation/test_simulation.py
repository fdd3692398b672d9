"""The simulator against theory and msprime."""

import json
from dataclasses import replace

import numpy as np
import pytest
from helpers import WHEAT, WHEAT_TOPOLOGY
from scipy import integrate, linalg, stats

import allopp_ppl as allopp
from allopp_ppl.cli import main
from allopp_ppl.simulation.genealogy import Genealogy, constant_coalescent, linear_coalescent
from allopp_ppl.simulation.history import Stretch
from allopp_ppl.simulation.networks import history_of
from allopp_ppl.simulation.sequences import Evolution, draw_sequences

LEVEL = 1e-4  # of each test of a distribution


def test_our_coalescent_is_msprimes_where_theta_is_constant():
    history, rng, tips = history_of("B3", 0.008), np.random.default_rng(1), [0, 0, 1, 2, 3, 4, 6, 7, 7]
    flat = [[Stretch(part.bottom, part.top, 0.008, 0.008) for part in branch] for branch in history.stretches]
    ours, theirs = (
        np.array([draw(rng, *where, tips).height[len(tips) :] for _ in range(800)])
        for draw, where in ((linear_coalescent, (flat, history.parent)), (constant_coalescent, (history,)))
    )
    assert stats.ks_2samp(ours, theirs).pvalue.min() > LEVEL


def test_a_pair_coalesces_as_theory_says_where_theta_is_linear():
    history, rng = history_of("((a:0.02,b:0.02):0.02,c:0.04);", 0.02), np.random.default_rng(1)
    history.network.theta_tip[0], history.network.theta[3] = 0.06, 0.01
    heights = [linear_coalescent(rng, history.stretches, history.parent, [0, 0]).height[-1] for _ in range(5000)]
    grid = np.linspace(0, 1, 200_001)
    theta = np.interp(grid, [0, 0.02, 0.02 + 1e-9, 0.04, 0.04 + 1e-9], [0.06, 0.02, 0.04, 0.01, 0.03])
    chance = -np.expm1(-integrate.cumulative_trapezoid(1 / theta, grid, initial=0))
    assert stats.kstest(heights, lambda height: np.interp(height, grid, chance)).pvalue > LEVEL


def test_sequences_change_as_the_rate_matrix_says():
    evolution = Evolution(rate=2.0, exchangeabilities=(1, 4, 0.5, 2, 6, 1), frequencies=(0.4, 0.1, 0.2, 0.3))
    pair, shares = Genealogy(np.array([[0, 1]]), np.array([0, 0, 0.1])), np.array(evolution.frequencies)
    rates = np.zeros((4, 4))
    rates[np.triu_indices(4, 1)] = evolution.exchangeabilities
    rates = (rates + rates.T) * shares
    rates = (rates - np.diag(rates.sum(1))) / (shares @ rates.sum(1))
    for invariant in (0.0, 0.4):
        one, other = draw_sequences(
            np.random.default_rng(1), pair, replace(evolution, invariant_share=invariant), 40_000
        )
        change = invariant * np.eye(4) + (1 - invariant) * linalg.expm(rates * 0.4 / (1 - invariant))
        assert stats.chisquare(np.bincount(4 * one + other), (40_000 * shares[:, None] * change).ravel()).pvalue > LEVEL


def test_a_tiny_gamma_shape_leaves_all_change_to_one_category():
    pair, evolution = (
        Genealogy(np.array([[0, 1]]), np.array([0, 0, 5.0])),
        Evolution(gamma_categories=4, gamma_shape=1e-5),
    )
    one, other = draw_sequences(np.random.default_rng(1), pair, evolution, 4000)
    saturated = 1 - np.square(evolution.frequencies).sum()
    assert stats.binomtest(int((one != other).sum()), 4000, saturated / 4).pvalue > LEVEL


@pytest.mark.parametrize("network", ["C3", "prior", "((a:0.01,z:0.01):0.01,(b:0.01,z:0.01):0.01);", WHEAT])
def test_a_simulated_folder_is_read_as_it_is(tmp_path, network):
    flags = ["--loci", "4", "--individuals", "2", "--missing", "0.2", "--seed", "1"]
    assert main(["simulate", network, "--out", str(tmp_path), *flags]) == 0
    again = allopp.simulate(network, loci=4, individuals=2, missing=0.2, seed=1)
    assert allopp.load(tmp_path).to_dict() == again.data.to_dict()
    assert json.loads((tmp_path / "truth.json").read_text())["mul_tree"] == again.truth["mul_tree"]
    assert main(["simulate", network, "--out", str(tmp_path)]) == 2


def test_names_do_not_give_the_subgenome_away():
    truth = allopp.simulate("A1", loci=200, sites=1, seed=1).truth["subgenome_of"]
    assert stats.binomtest(sum(locus["z1_p"] == "z_A" for locus in truth.values()), 200).pvalue > LEVEL


@pytest.mark.parametrize(("kind", "chances"), [("same_subgenome", 3), ("other_species", 8), ("paralogue", 8)])
def test_the_simulator_plants_each_kind_at_its_rate(kind, chances):
    truth = allopp.simulate(WHEAT, loci=300, sites=1, seed=1, **{kind: 0.05}).truth
    planted = [each for locus in truth["strays"].values() for each in locus.values()]
    assert set(planted) == {kind.replace("_", " ")}
    assert stats.binomtest(len(planted), 300 * chances, 0.05).pvalue > 1e-4


def test_a_nested_network_is_simulated():
    simulation = allopp.simulate(WHEAT, seed=1)
    assert simulation.data.species == {"a": 2, "b": 2, "d": 2, "h": 6, "t": 4}
    assert simulation.truth["topology"] == WHEAT_TOPOLOGY
    assert simulation.truth["hybridization_heights"] == pytest.approx([0.003, 0.01])
