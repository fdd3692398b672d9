"""Analyse one simulated data set of a study, and score it as the paper does."""

import tempfile
import time
from pathlib import Path
from typing import Any

import dendropy
import numpy as np

from allopp_ppl.configuration.choice import choose_model
from allopp_ppl.configuration.priors_file import resolve_priors
from allopp_ppl.data.dataset import Dataset
from allopp_ppl.data.packing import Packing
from allopp_ppl.results.posterior import hpd
from allopp_ppl.runs import convergence
from allopp_ppl.runs.driver import Driver
from allopp_ppl.runs.engine import Engine
from allopp_ppl.runs.progress import Progress
from allopp_ppl.settings import Settings
from allopp_ppl.simulation.simulate import simulate
from allopp_ppl.trees.newick import quoted, topology


def legs_only(text: str, ploidy: dict[str, int]) -> str:
    """A topology with each clade of distinct polyploids reduced to the set of them: what a relaxed match compares."""

    def reduce(node: dendropy.Node) -> str:
        below = sorted(leaf.label for leaf in node.leaf_iter())
        if all(ploidy[name] > 2 for name in below) and len(set(below)) == len(below):
            return "{" + ",".join(below) + "}"
        return f"({','.join(sorted(map(reduce, node.child_nodes())))})" if len(below) > 1 else below[0]

    return reduce(
        dendropy.Tree.get(
            data=text + ";", schema="newick", preserve_underscores=True, suppress_leaf_node_taxa=True
        ).seed_node
    )


def _packing(data: Dataset, individuals: int) -> Packing:
    """Room for any replicate of this shape, so that all share one compiled sampler. Chunks not in use cost nothing."""
    sequences = individuals * sum(data.subgenomes.values())
    width = 32 if sequences <= 6 else 64
    return Packing(width, sum(-(-locus.sites // width) for locus in data.loci), sequences)


def analyse(task: dict[str, Any]) -> dict[str, Any]:
    design = {name: task[name] for name in ("loci", "individuals", "theta", "sites", "missing")}
    simulation = simulate(task["network"], seed=task["seed"], **design)
    data = simulation.data
    truth = simulation.truth
    settings = Settings(model=task["model"], target_ess=task["target_ess"], seed=task["seed"])
    model = choose_model(data, settings, resolve_priors(task["priors"]))
    with tempfile.TemporaryDirectory() as folder:
        driver = Driver(
            Engine(model, data, settings, packing=_packing(data, task["individuals"])),
            settings,
            Path(folder),
            Progress(False),
        )
        began = time.process_time()
        stopped = driver.run(time.monotonic() + task["max_time"])
        draws = driver.draws.read(convergence.FIELDS)

    labels = [quoted(model.species[index]) for index in model.spec.taxa.species_of_tip]
    shares = dict[str, float]()
    parents = draws["parent"].reshape(-1, model.spec.taxa.nodes)
    for parent, count in zip(*np.unique(parents, axis=0, return_counts=True), strict=True):
        text = topology(parent, labels)
        shares[text] = shares.get(text, 0.0) + count / len(parents)
    best = max(shares, key=shares.__getitem__)
    series = convergence.scalars(draws)
    row = {
        "converged": stopped == "converged",
        "strict": best == truth["topology"],
        "relaxed": legs_only(best, data.species) == legs_only(truth["topology"], data.species),
        "topology": best,
        "probability_of_truth": float(shares.get(truth["topology"], 0.0)),
    }
    for name in ("zeta", "root_height"):
        row |= dict(
            zip((name, f"{name}_low", f"{name}_high"), (float(series[name].mean()), *hpd(series[name])), strict=True)
        )
    return {**row, "cpu_seconds": time.process_time() - began}
