"""The sampler for many loci and its fast paths give the posterior of the plain ones."""

import json
import tempfile
from pathlib import Path

import numpy as np
import pytest
from helpers import DATA

import allopp_ppl as allopp
from allopp_ppl.claims.precision import ess_and_r_hat
from allopp_ppl.configuration.choice import choose_model
from allopp_ppl.results.inference_data import aligned
from allopp_ppl.runs.convergence import scalars
from allopp_ppl.runs.driver import Driver
from allopp_ppl.runs.engine import Engine
from allopp_ppl.runs.progress import Progress
from allopp_ppl.settings import Settings
from allopp_ppl.spec import STRAY_SITES


def draws_of(data, seed, draws, **plan):
    """With subgenomes named alike in all draws."""
    settings = Settings(seed=seed, draws=draws)
    model = choose_model(data, settings, allopp.Priors())
    with tempfile.TemporaryDirectory() as folder:
        driver = Driver(Engine(model, data, settings, **plan), settings, Path(folder), Progress(False))
        driver.run(np.inf)
        return driver.engine.plan, aligned(model.spec.taxa, driver.kept_draws())


def figures(draws):
    series = scalars(draws)
    mean_rate = 1 + draws["site:rate"].sum(-1)
    logs = {
        name: np.log(series[name])
        for name in ("root_height", "mul_tree_length", "eta", "lambda", "hybridization_height")
    }
    of_nodes = {
        f"node {k}": np.log(height * mean_rate)
        for k, height in enumerate(np.sort(draws["height"]).T[:-8:-1].swapaxes(1, 2))
    }
    return {
        **logs,
        **of_nodes,
        **{name: series[name] for name in ("likelihood", "coalescent", "zeta")},
        **{name: np.log(draws[f"site:{name}"]) for name in STRAY_SITES},
        "kappa": np.log(draws["site:kappa"]).mean(-1),
        "frequency of A": draws["site:frequencies"][..., 0].mean(-1),
        "spread of the rates": np.log(draws["site:rate"]).std(-1),
        "gene roots": np.log(draws["gene_root_height"]).mean(-1) + np.log(mean_rate),
    }


def z_score(pair, least_error=0.0):
    errors = [max(series.std() / ess_and_r_hat(series)[0] ** 0.5, least_error) for series in pair]
    return (pair[0].mean() - pair[1].mean()) / np.hypot(*errors)


@pytest.mark.long
def test_the_fast_paths_give_the_posterior_of_the_plain_ones_and_the_true_subgenomes():
    data = allopp.load(DATA / "A3_30x2")
    fast_plan, fast = draws_of(data, 1, 1000)
    plain_plan, plain = draws_of(data, 2, 1500, fast_paths=False, many_loci=False)
    for plan, is_fast in ((fast_plan, True), (plain_plan, False)):
        assert {
            plan.ancestral_bases,
            plan.single_precision,
            plan.cuts_by_path,
            plan.one_kernel,
            "glide" in plan.moves,
        } == {is_fast}

    pairs = {name: (series, figures(plain)[name]) for name, series in figures(fast).items()}
    scores = {name: round(z_score(pair), 1) for name, pair in pairs.items()}
    least = min(ess_and_r_hat(series)[0] for pair in pairs.values() for series in pair)
    print(scores, f"The smallest ESS is {least:.0f}.")
    assert max(map(abs, scores.values())) < 4 and least > 50

    # A run's error is never taken as less than that of a few draws, as for a sequence that happened not to flip.
    tips = [draws["tip_of"].reshape(*draws["sweep"].shape, -1).transpose(2, 0, 1) for draws in (fast, plain)]
    assert max(abs(z_score(pair, 0.003)) for pair in zip(*tips, strict=True)) < 4.5

    truth = json.loads((DATA / "A3_30x2" / "truth.json").read_text())["subgenome_of"]
    in_b = (fast["tip_of"] % 2).mean((0, 1))  # the two diploids come first
    rows = [
        (in_b[index, column], truth[locus.name][sample.sequence].endswith("_0"))
        for index, locus in enumerate(data.loci)
        for column, sample in enumerate(locus.samples)
        if data.species[sample.species] == 4
    ]
    same = [(chance > 0.5) == is_first for chance, is_first in rows if abs(chance - 0.5) > 0.45]
    print(f"{len(same)} of {len(rows)} are sure, and {max(np.mean(same), 1 - np.mean(same)):.3f} of those are true")
    assert len(same) > len(rows) / 2 and abs(np.mean(same) - 0.5) >= 0.4  # which one is called A is arbitrary
