"""The counts of networks, against BEAST's and against enumeration."""

from dataclasses import replace
from math import comb

import pytest
from helpers import NETWORK_PRIORS, data_with

import allopp_ppl as allopp
from allopp_ppl.configuration.choice import choose_model
from allopp_ppl.model.network_counts import count_networks, number_prior
from allopp_ppl.settings import Settings
from allopp_ppl.trees.taxa import Taxa


def test_counts_of_networks_and_the_prior_on_their_number():
    def as_beast_counts(tetraploids):
        counts = count_networks(Taxa((1, 1, *[2] * tetraploids), tetraploids))
        return {number: count // 2 ** (tetraploids - number) for number, count in counts.items()}

    assert as_beast_counts(1) == {1: 10}
    assert as_beast_counts(3) == {1: 30, 2: 18_240, 3: 8_920_860}
    assert as_beast_counts(4)[1] == 10 * comb(4, 2) * comb(3, 2)
    assert count_networks(Taxa((1, 1, 2, 3), 3, True)) == {2: 2_034, 3: 1_094_094}
    taxa = Taxa((1, 1, 2, 2, 2), 3)
    assert number_prior(taxa, "beast") == pytest.approx([0.371, 0.406, 0.223], abs=6e-4)
    assert number_prior(taxa, None) == pytest.approx([4 / 7, 2 / 7, 1 / 7])
    assert number_prior(replace(taxa, max_hybridizations=2), [0.2, 0.8]) == pytest.approx([0.2, 0.8])


@pytest.mark.parametrize("case", NETWORK_PRIORS, ids=lambda case: f"{''.join(case['subgenomes'])}-{case['root']}")
def test_counts_of_networks_are_those_enumerated(case):
    model = choose_model(
        data_with(case["subgenomes"]), Settings(root=case["root"], hybridizations="infer"), allopp.Priors()
    )
    assert count_networks(model.spec.taxa) == {int(number): count for number, count in case["count"].items()}
