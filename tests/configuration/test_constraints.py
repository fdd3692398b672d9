"""Constraints are read as users state them, and every start obeys them."""

import numpy as np
import pytest
from helpers import data_with

import allopp_ppl as allopp
from allopp_ppl.configuration.choice import choose_model
from allopp_ppl.sampler.starts.start import draw_start
from allopp_ppl.settings import Settings
from allopp_ppl.trees.clades import tips_below
from allopp_ppl.trees.constraints import breaks, named

DATA = data_with({"a": 1, "b": 1, "c": 1, "d": 1, "o_x": 1, "z": 2})


def splits_of(tmp_path, text):
    (tmp_path / "tree").write_bytes(text.encode())
    model = choose_model(DATA, Settings(backbone=tmp_path / "tree"), allopp.Priors())
    records = [named(split, model.species) for split in model.spec.taxa.splits]
    return {("".join(record["inside"]), record["rooted"]) for record in records}


@pytest.mark.parametrize(
    "text",
    [
        "((a,b),(c,d),o_x);",
        "(o_x,((b,a)1:0.52,(c,d)0.87:0.1):0.0);\n",  # as ASTRAL roots it, anywhere
        "(a,(b,((c,d)'[q1=0.5;q2=0.3]':1.2,o_x)'[q1=0.9]':2));",
        "\ufeff((a,b),(c,d),'o x')\r\n",
        "(((a,z),b),(c,d),(o_x,unknown));",
        "#NEXUS\nbegin trees;\ntranslate 1 a, 2 b, 3 c, 4 d, 5 o_x;\ntree t = [&U] ((1,2),(3,4),5);\nend;",
    ],
)
def test_a_backbone_gives_its_splits_of_the_diploids(tmp_path, text):
    assert splits_of(tmp_path, text) == {("ab", False), ("cd", False)}


def test_a_backbone_is_rooted_only_if_it_says_so(tmp_path):
    assert splits_of(tmp_path, "[&R] (((a,b),c),d);") == {("ab", True), ("abc", True)}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("((a,b),(c,d);", "not a tree"),
        ("((a,b),c,d);((a,c),b,d);", "2 trees"),
        ("((p,q),(r,s));", "constrains nothing"),
    ],
)
def test_a_useless_backbone_is_refused(tmp_path, text, words):
    with pytest.raises(allopp.InputError, match=words):
        splits_of(tmp_path, text)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"outgroup": "o_y"}, "no species 'o_y'.*o_x"),
        ({"outgroup": "z"}, "z is a polyploid"),
        ({"clade": "a"}, "constrains nothing"),
        ({"clade": ["a,b", "b,c"]}, "contradict each other"),
        ({"clade": "a,o_x", "outgroup": "o_x"}, "contradict each other"),
    ],
)
def test_a_wrong_constraint_is_refused_by_name(settings, words):
    with pytest.raises(allopp.InputError, match=words):
        choose_model(DATA, Settings(**settings), allopp.Priors())


@pytest.mark.parametrize("model", ["net", "mul"])
def test_starts_obey_constraints_that_the_data_contradict(model):
    network = "((((a:0.01,(z:0.005)#H1:0.005):0.01,b:0.02):0.01,(c:0.01,#H1:0.005):0.02):0.02,d:0.05);"
    data = allopp.simulate(network, loci=5, theta=0.002, seed=1).data
    settings = Settings(model=model, outgroup="a", clade="b,d", lineage_rates="on")
    chosen = choose_model(data, settings, allopp.Priors()).with_plan(data)
    taxa = chosen.spec.taxa
    for seed in range(5):
        up = draw_start(np.random.default_rng(seed), chosen, data, chosen.plan.pack(data)).history.up
        parent = up[: taxa.nodes]
        while (parent >= taxa.nodes).any():
            parent = np.where(parent >= taxa.nodes, up[parent], parent)
        assert not breaks(taxa.constraints, taxa.species_of_tip, tips_below(parent[None])).any()
