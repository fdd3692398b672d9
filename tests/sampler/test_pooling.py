"""Many chains: they learn together, are judged by nested R-hat, and fit on the card."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
from helpers import DATA, DEMO, assert_same_posterior
from scipy.signal import lfilter

import allopp_ppl as allopp
from allopp_ppl.claims.precision import ess_and_r_hat
from allopp_ppl.configuration.choice import choose_model
from allopp_ppl.plan.memory import chains_on_card
from allopp_ppl.runs.devices import explaining_lack_of_memory
from allopp_ppl.runs.engine import Engine
from allopp_ppl.sampler import adaptation
from allopp_ppl.settings import Settings


def short_chains(rng, chains=128, draws=40):
    """Standard normal and stationary, with an autocorrelation time of 9."""
    return lfilter([0.6], [1, -0.8], rng.normal(size=(chains, 100 + draws)))[:, 100:]


def test_nested_r_hat_passes_short_chains_but_not_a_remembered_start_or_a_common_drift():
    """Half a superchain holds 71 effective draws, so R-hat has the mean 1 + 1/142, and that of ten has an error of 0.0012."""
    rng = np.random.default_rng(1)
    ess, r_hat = np.mean([ess_and_r_hat(series := short_chains(rng)) for _ in range(10)], 0)
    assert r_hat == pytest.approx(1 + 1 / 142, abs=4 * 0.0012)
    assert ess_and_r_hat(series[:127])[1] > 1.1  # 127 form no superchains
    assert ess == pytest.approx(series.size / 9, rel=0.3)
    assert ess_and_r_hat(series + 0.6 * (np.arange(128) < 32)[:, None])[1] > 1.02
    assert ess_and_r_hat(series + np.linspace(1, 0, 40)[None, :])[1] > 1.02


def test_each_of_many_chains_must_outlast_its_memory():
    assert [Settings(chains=count).target for count in (None, 8, 16, 128)] == [200, 200, 200, 512]


def test_the_host_knows_where_the_windows_end(x64):
    for warmup in (0, 44, 45, 120, 440):
        ends = 1 + np.flatnonzero(adaptation.ends_window(np.arange(500), warmup))
        expected = [next((end - sweep for end in ends if end > sweep), None) for sweep in range(500)]
        assert [adaptation.sweeps_to_window_end(sweep, warmup) for sweep in range(500)] == expected


def test_the_default_chains_fill_the_card_and_too_many_are_refused():
    data = allopp.load(DATA / "A3_100x2")
    model = choose_model(data, Settings(), allopp.Priors()).with_plan(data, device="gpu", chains=128)
    counts = [chains_on_card(model.spec, model.plan, None, card) for card in (60e9, 1e9, 0.1e9)]
    assert counts[0] == 128 and counts[0] > counts[1] > counts[2] >= 1
    assert chains_on_card(model.spec, model.plan, 7, 60e9) == 7
    with pytest.raises(allopp.InputError, match=r"Lower --chains to \d+"):
        chains_on_card(model.spec, model.plan, 256, 1e9)


def test_a_card_that_runs_out_of_memory_says_what_to_lower():
    with pytest.raises(allopp.AlloppError, match="Lower --chains, to 32"), explaining_lack_of_memory(64):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 9 bytes.")
    with pytest.raises(jax.errors.JaxRuntimeError), explaining_lack_of_memory(64):
        raise jax.errors.JaxRuntimeError("INTERNAL: another fault")


def test_a_window_may_end_between_two_draws():
    calls = []

    def advanced(chains, warmup, draws, thin):
        sweeps = chains[0].sweeps + thin * np.arange(1, draws + 1)
        return [SimpleNamespace(sweeps=sweeps[-1])], {"sweep": sweeps[None]}

    engine = SimpleNamespace(
        plan=SimpleNamespace(pooled=True),
        _advanced=advanced,
        _seldom=print,
        by_superchain=lambda _, chains: calls.append(chains[0].sweeps) or chains,
    )
    _, draws = Engine.advance(engine, [SimpleNamespace(sweeps=0)], 1000, 16, 7)
    assert calls == [25, 50, 100] and draws["sweep"][0].tolist() == list(range(7, 113, 7))


@pytest.mark.long
def test_superchains_share_their_tuning_and_give_the_posterior_of_two_chains(demo, tmp_path):
    result = allopp.run(DEMO, out=tmp_path, chains=16, seed=1, progress=False)
    assert result.converged and result.to_dict()["sweeps"]["warmup"] < demo.to_dict()["sweeps"]["warmup"]
    assert_same_posterior(result.idata["posterior"], demo)
    with np.load(tmp_path / "checkpoint" / "state.npz") as stored:
        metrics, seeds = (
            [stored[f"{k}/{name}"].tobytes() for k in range(16)] for name in ("tuning/metric/dense", "seed")
        )
    assert len(set(metrics[:4])) == 1 and len(set(metrics)) == 4 and len(set(seeds)) == 16
