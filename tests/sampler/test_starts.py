"""What a start finds from the distances alone."""

import numpy as np
import pytest
from helpers import WHEAT, WHEAT_TOPOLOGY

import allopp_ppl as allopp
from allopp_ppl.configuration.choice import choose_model
from allopp_ppl.data.packing import pack, packing_for
from allopp_ppl.sampler.starts.phasing import Distances
from allopp_ppl.sampler.starts.start import draw_start
from allopp_ppl.sampler.starts.suspicion import MOST_SUSPICION, suspects
from allopp_ppl.settings import Settings
from allopp_ppl.trees.network import Network
from allopp_ppl.trees.newick import topology


def test_the_start_finds_a_nested_origin_from_the_distances():
    data = allopp.simulate(WHEAT, loci=15, theta=0.002, seed=1).data
    model = choose_model(data, Settings(), allopp.Priors())
    network = Network(*draw_start(np.random.default_rng(1), model, data, pack(data, packing_for(data))).history)
    labels = [model.species[index] for index in model.spec.taxa.species_of_tip]
    assert topology(network.parent, labels) == WHEAT_TOPOLOGY and len(network.hybridizations) == 2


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


@pytest.mark.parametrize(("flow", "expected"), [("c > h, 0.005, 0.25", ["c", "h"]), ((), [])])
def test_the_start_has_a_flow_where_the_distances_suggest_one(flow, expected):
    network = "(((a:0.008,(z:0.004)#H1:0.004):0.012,c:0.02):0.015,((b:0.006,#H1:0.002):0.006,h:0.012):0.023);"
    data = allopp.simulate(network, loci=30, sites=700, theta=0.002, flow=flow, seed=1).data
    model = choose_model(data, Settings(), allopp.Priors())
    start = draw_start(np.random.default_rng(1), model, data, pack(data, packing_for(data)))
    tips = start.guesses["flow_ends"].ravel().astype(int)
    assert [model.species[model.spec.taxa.species_of_tip[tip]] for tip in tips[tips >= 0]] == expected
