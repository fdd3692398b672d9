"""BEAST's recorded states, in our arrays."""

import json

import dendropy
import numpy as np
from helpers import DATA
from joint_draws import stack

import allopp_ppl as allopp
from allopp_ppl.configuration.choice import choose_model
from allopp_ppl.data.packing import pack, packing_for
from allopp_ppl.runs import format_1
from allopp_ppl.settings import Settings
from allopp_ppl.trees.gene_tree import GeneTree
from allopp_ppl.trees.species_tree import History

CASES = json.loads((DATA / "states.json").read_text())
SETTINGS = {
    "net": {"network_prior": "events", "hybridizations": 1},
    "net-free": {"network_prior": "events", "hybridizations": "infer"},
    "mul": {"model": "mul"},
}


def model_of(case, **settings):
    data = allopp.load({f"locus{k}": rows for k, rows in enumerate(case["alignments"])}, case["samples"])
    model = choose_model(data, Settings(**SETTINGS[case["model"]], **settings), allopp.Priors(preset="beast"))
    return data, model, pack(data, packing_for(data))


def tip_numbers(model):
    taxa = model.spec.taxa
    numbers = {
        f"{name}{k}": first + k
        for name, first, n in zip(model.species, taxa.first_tip, taxa.subgenomes, strict=True)
        for k in range(n)
    }
    return numbers | {name: numbers[f"{name}0"] for name in model.species[: taxa.diploids]}


def history_of(model, state):
    taxa, number, branches = model.spec.taxa, tip_numbers(model), {}
    for segment in sorted(state["segments"], key=lambda segment: segment["bottom"]):
        branches.setdefault(frozenset(number[tip] for tip in segment["tips"]), []).append(segment)
    clades = sorted(branches, key=lambda clade: (len(clade), min(clade)))
    parent = [next((k for k, other in enumerate(clades) if other > clade), len(clades) - 1) for clade in clades]
    twin, (hybrid_height, theta_hybrid) = np.arange(taxa.nodes), np.zeros((2, taxa.nodes))
    for leg in (clade for clade in clades if len(branches[clade]) == 2):
        for node in (k for k, clade in enumerate(clades) if clade <= leg):
            twin[node] = clades.index(frozenset(taxa.diploids + ((tip - taxa.diploids) ^ 1) for tip in clades[node]))
            hybrid_height[node], theta_hybrid[node] = branches[leg][0]["top"], branches[leg][0]["theta_top"]
    height, foot, end = (
        np.array([branches[c][k][key] for c in clades])
        for k, key in ((0, "bottom"), (0, "theta_bottom"), (-1, "theta_top"))
    )
    by_node = np.array(parent), twin, height, hybrid_height, end, theta_hybrid
    new = format_1.segments_from_twins(taxa, dict(zip(format_1.BY_NODE, by_node, strict=True)))
    up, lineage = new["up"].astype(int), new["lineage"].astype(int)
    return History(up, lineage, new["segment_height"], new["segment_theta"], foot[: taxa.tips])


def gene_tree_of(newick, names, tips, capacity):
    tree = dendropy.Tree.get(data=newick, schema="newick", preserve_underscores=True)
    tree.calc_node_ages(ultrametricity_precision=1e-6)
    inner = sorted(tree.internal_nodes(), key=lambda node: node.age)
    number = {leaf: names.index(leaf.taxon.label) for leaf in tree.leaf_nodes()} | {
        node: capacity + k for k, node in enumerate(inner)
    }
    children = np.array([[number[child] for child in node.child_nodes()] for node in inner])
    return GeneTree(
        children, np.array([node.age for node in inner]), np.array(tips), np.zeros(0), np.array(len(names)), np.zeros(0)
    )


def arrays_of(data, model, state):
    number, trees = tip_numbers(model), []
    for locus, theirs in zip(data.loci, state["loci"], strict=True):
        names = [sample.sequence for sample in locus.samples]
        trees.append(
            gene_tree_of(theirs["gene_tree"], names, [number[theirs["tip_of"][name]] for name in names], len(names))
        )
    sites = {name: np.array([locus[name] for locus in state["loci"]]) for name in ("kappa", "frequencies")}
    sites |= {
        "rate": np.array([state["loci"][1]["clock_rate"]]),
        "eta": np.array(state["eta"]),
        "lambda": np.array(state["lambda"]),
    }
    return history_of(model, state), stack(trees), sites
