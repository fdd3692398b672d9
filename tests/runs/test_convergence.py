"""A run has converged only when every figure of its answer has."""

import json

import numpy as np
import pytest

import allopp_ppl as allopp
from allopp_ppl.claims.histories import Histories
from allopp_ppl.claims.precision import of_probability
from allopp_ppl.runs.convergence import Evidence, has_converged, judge, verdicts
from allopp_ppl.trees.network import Builder
from allopp_ppl.trees.taxa import Taxa

SHAPE = 2, 1000


def evidence_of(taxa, networks, which, units=None):
    """Each draw is one of the networks, at a scale of its own. The main statistics are independent draws."""
    rng = np.random.default_rng(1)
    scale = rng.lognormal(0, 0.1, (*SHAPE, 1))
    draws = {
        name: np.array([getattr(each, name) for each in networks])[which]
        for name in ("parent", "up", "lineage", "height")
    }
    draws |= {"segment_height": draws["height"] * scale, "height": draws["height"][..., : taxa.nodes] * scale}
    series = {"root_height": draws["height"][..., -1], "eta": rng.normal(size=SHAPE)}
    return Evidence(Histories(taxa, "abcz"[: len(taxa.subgenomes)], draws), series, True, units or {"": 1.0})


def tetraploid_of(one, other, joins=(0.4, 0.5), hybrid=0.2):
    """On ((a, b), c), with the legs of z on the branches of two of them."""
    builder = Builder(TAXA)
    tips = [builder.species(index) for index in range(4)]
    for species, strand, height in zip((one, other), tips[3], joins, strict=True):
        tips[species] = builder.join(tips[species], builder.leg((strand,), hybrid), height)
    builder.join(builder.join(tips[0], tips[1], 0.7), tips[2], 1.0)
    return builder.network


TAXA = Taxa((1, 1, 1, 2), 1, True)


def visits(*spans):
    """To the second network, by the first chain."""
    which = np.zeros(SHAPE, int)
    for span in spans:
        which[0, span] = 1
    return which


@pytest.mark.parametrize(
    ("which", "converged"),
    [
        (visits(), True),
        (visits(slice(300, 488)), False),  # p = 0.906, with the chains at 0.81 and 1.00
        (visits(slice(900, 960)), False),  # p = 0.97
        (visits(slice(100, 104), slice(700, 706)), True),  # too short to matter, although only one chain made them
    ],
)
def test_a_probability_is_judged_whatever_its_value(which, converged):
    evidence = evidence_of(TAXA, [tetraploid_of(0, 1), tetraploid_of(0, 2)], which)
    assert has_converged(evidence, 200) == judge(evidence).meets(200) == converged
    failing = {verdict.slowest for verdict in verdicts(evidence) if not verdict.meets(200)}
    assert converged or failing >= {"a clade", "a topology", "the parents of z"}


def test_a_probability_of_one_half_needs_the_whole_target():
    holds = np.random.default_rng(1).random((2, 75)) < 0.5
    assert 100 < of_probability("", holds).ess < 200


def test_heights_are_watched_in_the_unit_in_which_they_are_stated():
    drifting = np.exp(np.random.default_rng(2).normal(0, 0.02, SHAPE).cumsum(1))
    evidence = evidence_of(TAXA, [tetraploid_of(0, 1)], visits(), {" at the average locus": drifting})
    assert not has_converged(evidence, 200) and judge(evidence).slowest.endswith("at the average locus")


def test_a_bound_is_watched_where_the_answer_states_it_and_no_median():
    rng = np.random.default_rng(1)
    networks = [
        tetraploid_of(0, 1, (join, 0.5), share * 0.3) for join in (0.3, 0.45) for share in np.linspace(0.02, 0.98, 50)
    ]
    evidence = evidence_of(TAXA, networks, rng.integers(50, size=SHAPE) + 50 * visits(slice(500)))
    assert judge(evidence).slowest == "the upper bound on the origin of z" and not has_converged(evidence, 200)


def test_the_stopping_rule_watches_every_hybridization(wheat):
    watched = {verdict.slowest for verdict in verdicts(wheat._posterior.evidence())}
    assert {
        "the origin of h",
        "the origin of h, step 1",
        "the origin of t",
        "whether h and t share an origin",
    } <= watched


@pytest.mark.parametrize(("shortest", "converged"), [(0.0, False), (0.2, True)])
def test_a_clade_is_not_certain_because_no_chain_left_it(shortest, converged):
    taxa, rng, networks = Taxa((1, 1, 1), 0), np.random.default_rng(1), []
    for stem in rng.uniform(shortest, 0.4, 200):
        builder = Builder(taxa)
        builder.join(builder.join((0,), (1,), 1 - stem), (2,), 1.0)
        networks.append(builder.network)
    assert has_converged(evidence_of(taxa, networks, rng.integers(200, size=SHAPE)), 200) == converged


def test_a_figure_that_the_rule_did_not_watch_is_called_rough(demo):
    idata = demo.idata.copy(deep=True)
    idata["posterior"]["rate"].values[0, :, 1:] *= 3
    assert "[rough" not in repr(allopp.Result(idata)) and "[rough" in repr(allopp.Result(idata).with_units(1e-8))


def test_the_chance_of_a_stray_is_stated_only_if_the_chains_agree(wheat):
    idata = wheat.idata.copy(deep=True)
    tip_of = idata["trees"]["tip_of"]
    tip_of.loc[{"chain": 0, "sequence": "locus001/a1"}] = wheat._posterior.taxa.tips
    tip_of.loc[{"sequence": "locus001/b1"}] = wheat._posterior.taxa.tips
    record = json.loads(idata.attrs["run"])
    record["settings"]["target_ess"] = tip_of.sizes["draw"]  # the sample is short
    idata.attrs["run"] = json.dumps(record)
    assert "b1 at locus001: paralogue, p = 1.00" in repr(allopp.Result(idata))
    assert "a1 at locus001: paralogue, but the chains have not settled" in repr(allopp.Result(idata))
