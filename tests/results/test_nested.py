"""Nested origins are told, written and drawn."""

from helpers import WHEAT_TOPOLOGY
from matplotlib.figure import Figure
from phylox.newick_parser import extended_newick_to_dinetwork

import allopp_ppl as allopp


def test_a_sampled_polyploid_is_named_as_a_parent(wheat):
    assert [row["statement"].partition(",")[0] for row in wheat.to_dict()["parents"]] == ["h = t × d", "t = a × b"]
    assert {"A", "B", "C"} <= set(wheat.assignments())


def test_a_nested_network_reads_back_from_extended_newick(wheat):
    assert len(extended_newick_to_dinetwork(wheat.network_newick().strip()).reticulations) == 2
    assert allopp.simulate(wheat.network_newick()).truth["topology"] == WHEAT_TOPOLOGY


def test_a_nested_network_is_drawn(wheat):
    ax = wheat.plot_network(Figure().add_subplot())
    assert sorted(label.get_text()[0] for label in ax.get_yticklabels()) == list("abdht")
