"""The sampler lowered for a GPU, and spread over devices and processes."""

import os
import socket
import subprocess
from functools import partial

import jax
import numpy as np
import pytest
from gpu_launches import naming_an_h100
from helpers import ALLOPP, DATA, DEMO, WHEAT, allopp_command, assert_same_posterior

import allopp_ppl as allopp
from allopp_ppl.configuration.choice import choose_model
from allopp_ppl.configuration.reads import readings_for
from allopp_ppl.data.reads.haplotypes import with_haplotypes
from allopp_ppl.runs.devices import batched_advance, stacked
from allopp_ppl.sampler.schedule import schedule_of
from allopp_ppl.sampler.starts.start import begin, draw_start
from allopp_ppl.settings import Settings

EVERY_MODEL = {"locus001": "gtr+g4+i+relaxed", "locus002": "tn93", "locus003": "jc"}


@pytest.mark.long
@pytest.mark.parametrize(
    "settings",
    [
        {"hybridizations": "infer", "strays": "on"},
        {},
        {"model": "mul"},
        {"locus_models": EVERY_MODEL},
        {"gene_flow": "infer", "reads": "mosaic"},
    ],
    ids=str,
)
def test_the_whole_sweep_lowers_for_cuda(x64, settings):
    data = allopp.load(DATA / "B3_3x1")
    data = with_haplotypes(data, readings_for(data, Settings(**settings), "default"))
    model = choose_model(data, Settings(**settings), allopp.Priors()).with_plan(data, device="gpu", many_loci=True)
    model = model.planned(anchored=True, moves=(*model.plan.moves, *model.with_plan(data).plan.moves))
    loci = model.plan.pack(data)
    shapes = jax.eval_shape(partial(begin, model), loci, draw_start(np.random.default_rng(1), model, data, loci))
    chains = stacked([jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)] * 2)
    arguments = chains, loci, schedule_of(model.plan), *[np.zeros((), int)] * 3
    with naming_an_h100():
        lowered = jax.jit(batched_advance(model)).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in lowered and "triton" in lowered


@pytest.mark.long
def test_chains_on_two_cores_each_repeat_the_sweeps_of_one_core(tmp_path):
    """The loci do not divide evenly. Sums differ in their last bits, which a few sweeps do not yet amplify."""
    data, draws = tmp_path / "data", []
    allopp.simulate(WHEAT, data, theta=0.002, loci=41, sites=200, missing=0.1, reads="contig", seed=1)
    for devices in "14":
        flags = (
            "--out",
            tmp_path / devices,
            "--warmup",
            0,
            "--draws",
            4,
            "--seed",
            1,
            "--no-predictive",
            "--gene-flow",
            1,
        )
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


def test_hosts_need_shard_and_an_address_that_others_can_reach(monkeypatch):
    monkeypatch.setattr(
        socket, "getaddrinfo", lambda *_: [(socket.AF_INET, socket.SOCK_STREAM, 6, "", ("127.0.1.1", 0))]
    )
    monkeypatch.setattr(jax.distributed, "initialize", lambda *_, **__: pytest.fail("it must not listen"))
    for keywords, words in (
        ({"hosts": ("127.0.0.1:9999", 2, 0)}, "needs --shard"),
        ({"hosts": ("node1:9999", 2, 0), "shard": True}, "stands for 127.0.1.1"),
        ({"hosts": ("127.0.0.1:9999", 2, 2), "shard": True}, "index from 0"),
    ):
        with pytest.raises(allopp.InputError, match=words):
            allopp.run(DEMO, **keywords)
