"""Trees read back with their names."""

import dendropy
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from parsers import NAMES

from allopp_ppl.model.prior_draws import yule
from allopp_ppl.results.files.tree_files import as_dendropy, write_nexus
from allopp_ppl.results.summaries.summary_trees import SummaryTree
from allopp_ppl.simulation.history import TrueHistory
from allopp_ppl.trees.newick import tip_names, topology, tree_labels, with_lengths
from allopp_ppl.trees.taxa import Taxa


def spaced(name):
    return name.replace("_", " ")


def test_only_a_name_that_needs_quotes_gets_them():
    names = ["z_A", "Silene uralensis", "C.fragilis-2", "×Šumava", "a,b", "#H1", "12", "x y", "x_y"]
    expected = ["z_A", "Silene_uralensis", "C.fragilis-2", "×Šumava", "'a,b'", "'#H1'", "'12'", "'x y'", "'x_y'"]
    assert tree_labels(names) == expected


@given(names=NAMES, seed=st.integers(0, 1000))
def test_trees_read_back_with_their_names_and_heights(tmp_path_factory, names, seed):
    taxa = Taxa(tuple(sorted(1 + k % 2 for k in range(len(names)))), 0)
    history = TrueHistory(names, taxa, yule(np.random.default_rng(seed), taxa, 30.0))
    path, nodes = tmp_path_factory.getbasetemp() / "tree.nex", len(history.parent)
    write_nexus(
        as_dendropy(SummaryTree(history.tips, history.parent, history.height, np.zeros((nodes, 2)), np.ones(nodes))),
        path,
    )
    newick = with_lengths(history.parent, history.height, tree_labels(history.tips))
    for tree in (dendropy.Tree.get(data=newick, schema="newick"), dendropy.Tree.get(path=path, schema="nexus")):
        assert sorted(spaced(leaf.taxon.label) for leaf in tree.leaf_nodes()) == sorted(map(spaced, history.tips))
        assert sorted(tree.calc_node_ages()) == pytest.approx(sorted(history.height), abs=1e-8)


def test_topology_sorts_children_as_strings():
    assert topology(np.array([5, 4, 5, 4, 6, 6, 6]), ["b", "a", "z", "z"]) == "((a,z),(b,z))"
    assert topology(np.array([4, 6, 4, 5, 5, 6, 6]), ["b", "a", "z", "z"]) == "(((b,z),z),a)"


def test_tip_names_stay_unique():
    assert tip_names(["z_A", "z"], [1, 2]) == ["z_A", "z__A", "z__B"]
