"""What is said, drawn and written of flows. They are planted in the chain of the sample `stuck` that has the true history."""

import json
import re

import numpy as np
import pytest
from helpers import DATA
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch
from phylox.newick_parser import extended_newick_to_dinetwork

import allopp_ppl as allopp
from allopp_ppl.claims.flows import NamedFlow, either_holds, pictures
from allopp_ppl.claims.hypotheses import parse_hypothesis
from allopp_ppl.configuration.specification import StatedPriors, choose_spec
from allopp_ppl.results.posterior import Posterior
from allopp_ppl.results.words.flows import flows
from allopp_ppl.runs.convergence import verdicts
from allopp_ppl.settings import Settings
from allopp_ppl.trees.taxa import Taxa


def with_flows(present, reversed_):
    """From e to d in the first share of the draws, and the other way in the next. Only d at the second locus takes it."""
    stuck = allopp.load_result(DATA / "stuck")
    (chain,) = (row["chains"][0] - 1 for row in stuck.to_dict()["readings"] if "a,e,y" in row["own_clades"])
    idata = stuck.idata.map_over_datasets(lambda group: group.isel(chain=[chain], missing_dims="ignore"))
    record = json.loads(stuck.idata.attrs["run"])
    record["settings"] |= {"gene_flow": "infer", "flows_prior": [2 / 3, 1 / 3]}
    idata.attrs = stuck.idata.attrs | {"run": json.dumps(record)}
    posterior = Posterior(idata)
    place = np.arange(posterior.shape[1]) / posterior.shape[1]
    ends = np.array([np.equal(posterior.tips, name) for name in "ed"], np.uint8)
    exists = np.where(place < present + reversed_, 1.0, np.nan)[None, :, None]
    taken = np.broadcast_to(
        idata["trees"]["sequence"].values == "locus002/d.1", (*posterior.shape, posterior.sequence_start[-1])
    )
    idata["trees"] = idata["trees"].dataset.assign(
        flow_tips=(
            ("chain", "draw", "flow", "end", "tip"),
            np.where((place < present)[:, None, None], ends, ends[::-1])[None, :, None],
        ),
        flow_height=(("chain", "draw", "flow"), 0.003 * exists),
        flow_share=(("chain", "draw", "flow"), (0.25 + 0.1 * place)[None, :, None] * exists),
        flows_taken=(("chain", "draw", "sequence"), taken.astype(np.uint8)),
    )
    return allopp.Result(idata)


@pytest.fixture(scope="module")
def sure():
    return with_flows(1.0, 0.0)


def test_a_flow_is_named_with_its_share_and_its_loci(sure):
    (row,) = sure.to_dict()["flows"]
    assert (row["from"], row["to"], row["probability"], row["loci"]) == (["e"], ["d"], 1, ["locus002"])
    assert row["hpd95"][0] < 0.26 < row["share"] == pytest.approx(0.3, abs=0.005) and len(sure.flows()) == 1
    assert "From e to d, p = 1.00: 30% of the genes" in repr(sure) and "direction" not in repr(sure)
    assert {"the flow from e to d", "the share of the flow from e to d"} <= {
        x.slowest for x in verdicts(Posterior(sure.idata).evidence())
    }


def test_a_doubtful_direction_is_told_once():
    said = repr(with_flows(0.5, 0.5))
    assert said.count("the other has p = 0.50") == said.count("From ") == 1


def test_a_flow_within_a_polyploid_is_between_its_subgenomes(sure):
    summary = sure.to_dict()
    said = " ".join(flows(summary | {"flows": [summary["flows"][0] | {"from": ["z"], "to": ["z"]}]}))
    assert said.startswith("Between two subgenomes of z, p = 1.00") and "homoeologues" in said


def test_an_unlikely_flow_is_listed_and_not_told():
    result = with_flows(0.1, 0.0)
    assert len(result.flows()) == 1 and "No flow has" in repr(result) and "::" not in result.network_newick()


def test_the_network_carries_gamma(sure):
    text = sure.network_newick()
    assert sorted(map(float, re.findall(r"::([\d.]+)", text))) == pytest.approx([0.3, 0.7], abs=0.005)
    assert re.search(r"\(e:0\.003,#H3:0::", text) and "(d:0.003)#H3:" in text
    network = extended_newick_to_dinetwork(text)
    assert len(network.reticulations) == 3 and len(network.leaves) == 8


def test_the_plot_has_a_dashed_arrow(sure):
    ax = sure.plot_network(Figure().add_subplot())
    assert [patch.get_linestyle() != "solid" for patch in ax.patches if isinstance(patch, FancyArrowPatch)].count(
        True
    ) == 1


@pytest.mark.long
def test_a_stated_flow_gets_a_bayes_factor(sure):
    there, back = sure.with_hypotheses("e > d", "d -> e").to_dict()["hypotheses"]
    assert (there["bound"], back["bound"]) == ("at least", "at most") and 0 < there["prior"] < 0.05 < 1 < there[
        "bayes_factor"
    ]


def test_a_flow_is_stated_with_an_arrow():
    assert parse_hypothesis("b+a -> z", {"a": 1, "b": 1, "z": 2}, True).flow == (("a", "b"), ("z",))
    with pytest.raises(allopp.InputError, match="not understood"):
        parse_hypothesis("a > a", {"a": 1}, True)


@pytest.mark.parametrize(
    ("loci", "settings", "priors", "expected"),
    [
        (20, {}, {}, (3, True)),
        (19, {}, {}, (0, False)),
        (20, {"model": "mul"}, {}, (0, False)),
        (20, {}, {"preset": "beast"}, (0, False)),
        (20, {"gene_flow": "off"}, {}, (0, False)),
        (2, {"gene_flow": 2}, {}, (2, False)),
        (2, {"hypothesis": "a > b"}, {}, (3, True)),
        (2, {}, {"flows": (0.5, 0.5)}, (1, True)),
    ],
)
def test_when_flows_are_in_the_model(loci, settings, priors, expected):
    spec = choose_spec(allopp.simulate(loci=loci, sites=10, seed=1).data, Settings(**settings), StatedPriors(**priors))
    assert (spec.flows, spec.infer_flows) == expected


def test_the_two_descriptions_of_a_homoploid_hybrid_are_one_picture():
    """h is the sister of b and takes genes from c, or the reverse. A flow from o is another picture."""
    taxa, species = Taxa((1, 1, 1, 1), 0, True), ["b", "c", "h", "o"]
    parent = np.array([[4, 5, 4, 6, 5, 6, 6]] * 6 + [[5, 4, 4, 6, 5, 6, 6]] * 4)
    draw = np.arange(10)
    from_c, from_b, from_o = (
        NamedFlow(((donor,), ("h",)), np.where(holds, 0, -1))
        for donor, holds in (("c", draw < 6), ("b", draw >= 6), ("o", draw > 6))
    )
    found = pictures(taxa, species, parent, [from_c, from_b, from_o])
    assert [[flow.ends[0] for flow in picture] for picture in found] == [[("c",), ("b",)], [("o",)]]
    assert either_holds(found[0]).all()
