"""The sampler under NumPyro's MCMC, lowered for a GPU, and spread over devices and processes."""

import os
import socket
import subprocess

import arviz_base
import jax
import numpy as np
import pytest
from helpers import ALLOPP, DATA, DEMO, WHEAT, allopp_command
from numpyro.infer import MCMC

import allopp_ppl as allopp
from allopp_ppl.configuration.choice import choose_model
from allopp_ppl.data.packing import pack, packing_for
from allopp_ppl.runs.convergence import ess_and_r_hat
from allopp_ppl.runs.devices import batched_advance, stacked
from allopp_ppl.sampler.schedule import default_schedule
from allopp_ppl.sampler.starts.start import begin, draw_start
from allopp_ppl.settings import Settings

EVERY_MODEL = {"locus001": "gtr+g4+i+relaxed", "locus002": "tn93", "locus003": "jc"}


def assert_same_posterior(draws, demo):
    for name in ("root_height", "eta", "lambda"):
        pair = [np.log(np.asarray(each[name])) for each in (draws, demo.idata["posterior"])]
        errors = [series.std() / ess_and_r_hat(series)[0] ** 0.5 for series in pair]
        assert abs(pair[0].mean() - pair[1].mean()) < 4 * np.hypot(*errors), name


@pytest.mark.long
def test_numpyro_drives_the_kernel(x64, demo):
    mcmc = MCMC(allopp.AlloppKernel(allopp.demo_data()), num_warmup=240, num_samples=1000, progress_bar=False)
    mcmc.warmup(jax.random.key(1))
    mcmc.run(jax.random.key(2))
    assert_same_posterior(arviz_base.from_numpyro(mcmc)["posterior"], demo)


def test_the_kernel_has_what_numpyro_and_arviz_ask_of_it(x64):
    kernel = allopp.AlloppKernel(allopp.demo_data())
    state = jax.eval_shape(lambda key: kernel.init(key, 10), jax.random.key(1))
    assert state._replace(rng_key=None).rng_key is None and "root_height" in state.z and callable(kernel.model)


@pytest.mark.long
@pytest.mark.parametrize(
    "settings",
    [{"hybridizations": "infer", "strays": "on"}, {}, {"model": "mul"}, {"locus_models": EVERY_MODEL}],
    ids=str,
)
def test_the_whole_sweep_lowers_for_cuda(x64, settings):
    data = allopp.load(DATA / "B3_3x1")
    model, packing = choose_model(data, Settings(**settings), allopp.Priors()), packing_for(data)
    model, loci = model.computed(batched=True, glides=True, anchored=True), pack(data, packing)
    shapes = jax.eval_shape(
        lambda start: begin(model, loci, start), draw_start(np.random.default_rng(1), model, data, loci)
    )
    chains = stacked([jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)] * 2)
    arguments = chains, loci, default_schedule(model, loci), *[np.zeros((), int)] * 3
    exported = jax.export.export(jax.jit(batched_advance(model)), platforms=["cuda"])(*arguments)
    assert exported.platforms == ("cuda",) and "callback" not in exported.mlir_module()


@pytest.mark.long
def test_chains_on_two_cores_each_repeat_the_sweeps_of_one_core(tmp_path):
    """The loci do not divide evenly. Sums differ in their last bits, which a few sweeps do not yet amplify."""
    data, draws = tmp_path / "data", []
    allopp.simulate(WHEAT, data, theta=0.002, loci=41, sites=200, missing=0.1, seed=1)
    for devices in "14":
        flags = "--out", tmp_path / devices, "--warmup", 0, "--draws", 4, "--seed", 1, "--no-predictive"
        done = allopp_command("run", data, *flags, env={**os.environ, "JAX_NUM_CPU_DEVICES": devices})
        assert done.returncode == 0, done.stderr
        draws.append(allopp.load_result(tmp_path / devices).idata["posterior"])
    for name in ("root_height", "eta", "lambda", "likelihood"):
        np.testing.assert_allclose(draws[1][name], draws[0][name], rtol=1e-5)
        assert len(np.unique(draws[0][name])) > 2


def start_sharded(out, devices, *flags):
    environment = {**os.environ, "JAX_NUM_CPU_DEVICES": str(devices), "GLOO_SOCKET_IFNAME": "lo"}
    command = [*ALLOPP, "run", DEMO, "--out", out, "--shard", "--draws", "300", "--seed", "2", *flags]
    return subprocess.Popen(command, env=environment)


@pytest.mark.long
def test_four_devices_give_the_same_posterior(tmp_path, demo):
    assert start_sharded(tmp_path, 4).wait() == 0
    assert_same_posterior(allopp.load_result(tmp_path).idata["posterior"], demo)


@pytest.mark.long
def test_two_processes_give_the_same_posterior(tmp_path, demo):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    processes = [start_sharded(tmp_path, 1, "--hosts", address, "2", index) for index in "01"]
    assert [process.wait() for process in processes] == [0, 0]
    assert_same_posterior(allopp.load_result(tmp_path).idata["posterior"], demo)
