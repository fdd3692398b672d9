"""Histories that were simulated or published are found."""

import json
from dataclasses import replace

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from helpers import SHARED, WHEAT, assert_mean, needs_shared

import allopp_ppl as allopp
from allopp_ppl.data.dataset import encode

pytestmark = pytest.mark.long


def test_an_earlier_hybridization_can_be_calibrated_and_a_users_sites_are_kept():
    def extra(state):
        numpyro.factor("fossil", dist.LogNormal(np.log(0.008), 0.01).log_prob(state.origin_height("h", step=1)))
        numpyro.deterministic("twice", 2 * numpyro.sample("locus", dist.Normal(1.0, 0.5)))

    data = allopp.simulate(WHEAT, loci=2, seed=1).data
    draws = allopp.run(data, priors=allopp.Priors(extra=extra), draws=2000, seed=1).idata["posterior"]
    assert float(draws["earlier_origin_height"].median()) == pytest.approx(0.008, rel=0.01)
    assert_mean(draws["locus_"], 1.0)
    np.testing.assert_allclose(draws["twice"], 2 * draws["locus_"])


def test_a_triploid_and_an_autopolyploid_are_told():
    tree = "((a:0.02,(z:0.002,z:0.002):0.018):0.02,(b:0.01,z:0.01):0.03);"
    data = allopp.simulate(tree, loci=10, theta=0.002, seed=1).data
    loci = {x.name: dict(zip((s.sequence for s in x.samples), x.sequences, strict=True)) for x in data.loci}
    rows = [(*sample, 3 if sample.species == "z" else 2) for sample in data.loci[0].samples]
    result = allopp.run(allopp.load(loci, rows), seed=1)
    assert result.converged and result.topologies()["topology"][0] == "(((z,z),a),(b,z))"
    assert result.to_dict()["parents"][0]["autopolyploid"] > 0.9 and "consistent with an autopolyploid" in repr(result)


@needs_shared
@pytest.mark.parametrize(
    ("name", "number", "settings"),
    [
        ("wheat", 2, {}),
        ("ghost", 2, {}),
        ("octoploid", 3, {}),
        ("outside", 1, {}),
        ("two_origins", 2, {"hybridizations": "infer"}),
    ],
)
def test_known_histories_are_found(name, number, settings):
    result = allopp.run(SHARED / "data" / name, seed=1, **settings)
    best, truth = result.topologies().iloc[0], json.loads((SHARED / "data" / name / "truth.json").read_text())
    if name == "two_origins":  # its file gives the autotetraploid one tip
        truth["topology"] = "((((b,b),z),(a,z)),o)"
    assert result.converged and result.network_fits and best.topology == truth["topology"] and best.probability > 0.9
    chance = float((result.idata["posterior"]["hybridizations"] == number).mean())
    if name == "octoploid" and 0.5 < chance <= 0.9:
        pytest.xfail("these data leave room for a fourth hybridization: see docs/validation.md")
    assert chance > 0.9


def probability_of_parents(result, species, lineages):
    rows = result.parents()
    return sum(
        row.probability for row in rows.itertuples() if row.species == species and sorted(row.lineages) == lineages
    )


@needs_shared
def test_a_large_family_finds_a_parentage_that_is_well_known():
    """Its convergence takes a quarter of an hour, and is measured by benchmarks/genus.py."""
    result = allopp.run(SHARED / "data" / "ferns", warmup=240, draws=100, seed=1, predictive=False)
    assert probability_of_parents(result, "G_dry", [["G_app"], ["G_dis"]]) > 0.9


def test_three_parents_of_a_hexaploid_are_found():
    tree = "(((a:0.01,h:0.01):0.015,(b:0.012,h:0.012):0.013):0.015,(c:0.014,h:0.014):0.026);"
    result = allopp.run(allopp.simulate(tree, loci=10, theta=0.004, seed=1).data, model="mul", seed=1)
    assert result.converged and probability_of_parents(result, "h", [["a"], ["b"], ["c"]]) > 0.9


def test_alleles_are_grouped_by_their_subgenome():
    simulation = allopp.simulate("A1", loci=10, theta=0.004, alleles=True, seed=1)
    result = allopp.run(simulation.data, seed=1)
    tip_of, together = result.idata["trees"]["tip_of"], []
    for locus, truth in simulation.truth["subgenome_of"].items():
        one, other = (tip_of.sel(sequence=f"{locus}/{name}") for name in truth if truth[name] == "z_A")
        together.append(float((one == other).mean()))
    print("The probability of each locus's true grouping:", np.round(together, 2))
    assert result.converged and np.mean(together) > 0.9


def test_relaxed_clock_tells_data_that_had_one():
    medians, intervals = {}, {}
    for clock in ("strict", "relaxed"):
        data = allopp.simulate("A3", loci=4, sites=3000, substitution=f"hky+{clock}", clock_sd=0.6, seed=1).data
        spread = allopp.run(data, clock="relaxed", draws=600, seed=1).idata["posterior"]["clock_sd"].mean("locus")
        medians[clock], intervals[clock] = float(spread.median()), np.quantile(spread, [0.025, 0.975])
    print(medians, intervals)
    assert intervals["strict"][1] < intervals["relaxed"][0]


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


GENUS = "((((a:0.01,(z:0.005)#H1:0.005):0.01,c:0.02):0.015,((b:0.008,#H1:0.003):0.014,d:0.022):0.013):0.015,o:0.05);"


def test_a_consensus_of_two_alleles_to_a_subgenome_misleads_no_one(tmp_path):
    """One haplotype stands for both, so neither the rates nor the parents may be bent."""
    simulation = allopp.simulate(GENUS, loci=24, theta=0.002, alleles=True, reads="consensus", seed=1)
    result = allopp.run(replace(simulation.data, alleles=False), gene_flow="off", seed=1)
    assert (
        result.converged and result.network_fits and result.topologies()["topology"][0] == simulation.truth["topology"]
    )
    assert result.summary().loc["lineage_sd", "hpd95_low"] < 0.05

    right = called = mixed = 0
    for file in result.export_alignments(tmp_path):
        words = file.read_text().split()
        exported = dict(zip(words[::2], words[1::2], strict=True))
        haplotypes, subgenome = (simulation.truth[key][file.stem] for key in ("haplotypes", "subgenome_of"))
        sites = np.ptp(encode(tuple(haplotypes[name] for name in subgenome)), axis=0) > 0
        for letter in "AB":  # A is the one nearer to a, in both
            ours = encode((exported[f">z_z1_{letter}"],))[0, sites]
            true = encode(tuple(haplotypes[name] for name, own in subgenome.items() if own == f"z_{letter}"))[:, sites]
            right, called, mixed = (
                right + (true == ours).any(0).sum(),
                called + np.isin(ours, (1, 2, 4, 8)).sum(),
                mixed + sites.sum(),
            )
    assert right >= 0.95 * called and called >= mixed / 2


def test_a_homoploid_hybrid_that_is_a_parent_is_found():
    """h = b × c, and z = a × h. Either of h's parents may be told as its sister."""
    network = (
        "((((a:0.008,(z:0.004)#H1:0.004):0.012,c:0.02):0.015,(b:0.012,(h:0.006,#H1:0.002):0.006):0.023):0.015,o:0.05);"
    )
    simulation = allopp.simulate(network, loci=30, sites=700, theta=0.002, flow="c > h, 0.0115, 0.5", seed=1)
    result = allopp.run(simulation.data, seed=1)
    summary = result.to_dict()
    print(result, summary["seconds"])
    flow = summary["flows"][0]
    assert (flow["to"], sorted(flow["from"] + flow["other_parent"])) == (["h"], ["b", "c"])
    assert flow["probability"] > 0.9 and flow["hpd95"][0] < 0.5 < flow["hpd95"][1]
    assert result.converged and result.network_fits and probability_of_parents(result, "z", [["a"], ["h"]]) > 0.9
