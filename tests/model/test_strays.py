"""The prior on stray sequences is a distribution, and is the simulator's."""

from itertools import product
from types import SimpleNamespace

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from joint_draws import stack

import allopp_ppl as allopp
from allopp_ppl.model.coalescent import log_paralogues_last
from allopp_ppl.model.strays import count_sources, log_pendant_density
from allopp_ppl.simulation.from_prior import draw_from_prior, prior_model
from allopp_ppl.simulation.genealogy import draw_genealogy
from allopp_ppl.spec import LocusModel, ModelSpec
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

    def log_factor(children, height, *_):
        return log_paralogues_last(
            segments, GeneTree(children, height[n:], tip_of, np.zeros(0), np.array(n), np.ones(n))
        )

    ratio = np.exp(-jax.vmap(log_factor)(*stack([draw_genealogy(rng, history, tip_of) for _ in range(2000)])))
    assert abs(ratio.mean() - chance) < 4 * ratio.std() / len(ratio) ** 0.5 + 1e-6
