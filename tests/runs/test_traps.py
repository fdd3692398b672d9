"""Chains start from distinct readings, and a run whose chains never meet ends."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import allopp_ppl as allopp
from allopp_ppl.claims.precision import Verdict
from allopp_ppl.configuration.choice import choose_model
from allopp_ppl.runs import driver, scouting
from allopp_ppl.runs.convergence import is_stuck
from allopp_ppl.runs.engine import Engine
from allopp_ppl.runs.progress import Progress
from allopp_ppl.settings import Settings


def test_the_best_scout_goes_on_with_its_most_distant_rival():
    rng = np.random.default_rng(1)
    means_and_clades = [(-10, {1, 2}), (0, {1, 2}), (-30, {1, 3}), (-500, {4, 5}), (-5, {1, 2})]
    scouts = [scouting.Scout(None, rng.normal(mean, 10, 400), frozenset(own)) for mean, own in means_and_clades]
    chosen, record = scouting.choose(scouts, 3)
    assert chosen == [1, 2, 4] and [row["clades_apart"] for row in record] == [0, 0, 2, 4, 0]
    assert scouting.choose(scouts, 5)[0] == [1, 2, 4, 0, 1]  # not the one that is far behind


def test_a_run_stopped_while_scouting_resumes_as_an_unbroken_one(demo_folder, tmp_path):
    data, settings = allopp.demo_data(), Settings(seed=1, draws=10, warmup=240)

    def run(folder, deadline, resume=False):
        engine = Engine(choose_model(data, settings, allopp.Priors()), data, settings)
        engine.plan = replace(engine.plan, scouts=True)
        running = driver.Driver(engine, settings, tmp_path / folder, Progress(False), resume)
        return running.run(deadline), running

    _, unbroken = run("unbroken", np.inf)
    stopped, broken = run("broken", 0.0)
    assert stopped == "time" and broken.draws.count >= driver.FEWEST_DRAWS
    _, resumed = run("broken", np.inf, True)
    assert sum(row["chosen"] for row in unbroken.position.scouts) == 2 and len(unbroken.position.scouts) == 6
    jax.tree.map(np.testing.assert_array_equal, resumed.kept_draws(), unbroken.kept_draws())


@pytest.mark.parametrize(
    ("whole", "later_half", "is_overdue", "expected"),
    [
        ((3, 2.0), (3, 2.0), False, True),
        ((3, 2.0), (80, 1.02), False, False),  # the chains have met since
        ((5, 1.2), (5, 1.2), False, False),
        ((0, 1.0), (0, 1.0), True, True),  # frozen together
        ((40, 1.1), (20, 1.1), True, False),  # only slow
    ],
)
def test_slow_is_not_stuck(whole, later_half, is_overdue, expected):
    assert is_stuck(Verdict(*whole, ""), Verdict(*later_half, ""), is_overdue) == expected


def test_chains_that_keep_apart_end_the_run_and_resuming_doubles_the_patience(demo_folder, tmp_path, monkeypatch):
    advance = Engine.advance

    def apart(*arguments):
        chains, draws = advance(*arguments)
        return chains, draws | {"site:eta": draws["site:eta"] * np.array([[1], [1e3]])}

    monkeypatch.setattr(Engine, "advance", apart)
    monkeypatch.setattr(driver, "PATIENCE_SWEEPS", (150, 150))
    results = [
        allopp.run(allopp.demo_data(), out=tmp_path, seed=1, resume=True, progress=False, predictive=False).to_dict()
        for _ in range(2)
    ]
    first, second = (summary["sweeps"]["sampling"] for summary in results)
    assert all(summary["stopped"] == "stuck" and not summary["converged"] for summary in results)
    assert 150 <= first < 180 and 2 * first <= second < 2.2 * first
