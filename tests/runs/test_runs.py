"""A run is never lost, and never takes the place of another."""

import errno
import hashlib
import json
import os
import pkgutil
import shutil
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
from helpers import ALLOPP, DATA, DEMO, allopp_command

import allopp_ppl as allopp
from allopp_ppl import files, thresholds
from allopp_ppl.cli import main
from allopp_ppl.runs import driver, engine, folder, format_1
from allopp_ppl.runs.lookahead import Lookahead
from allopp_ppl.settings import Settings

pytestmark = pytest.mark.usefixtures("demo_folder")  # which has compiled the sampler
QUICK = {"seed": 5, "predictive": False, "progress": False}
EAGER = (  # the command, with calls and checkpoints so frequent that a kill often falls inside a write
    "import sys; from allopp_ppl import cli; from allopp_ppl.runs import driver;"
    "driver.CALL_SECONDS, driver.CHECKPOINT_SECONDS, driver.CHECKPOINT_SHARE = 0.03, 0, 9; sys.exit(cli.main())"
)


def assert_same_draws(one, other):
    for group in ("posterior", "trees", "sample_stats"):
        assert one.idata[group].dataset.equals(other.idata[group].dataset), group


def record_of(out):
    with np.load(out / "checkpoint" / "state.npz", allow_pickle=False) as stored:
        return {**json.loads(stored["record"].tobytes()), "sweeps": int(stored["0/sweeps"])}


def wait_for(condition, process):
    while not condition():
        assert process.poll() is None, process.communicate()
        time.sleep(0.02)


def has_swept(out, sweeps):
    return lambda: (out / "checkpoint" / "state.npz").exists() and record_of(out)["sweeps"] >= sweeps


@pytest.mark.long
@pytest.mark.parametrize(("kills", "warmup", "draws", "batch"), [(9, 240, 900, False), (6, 120, 60, True)])
def test_a_killed_run_resumes_to_exactly_the_same_draws(tmp_path, kills, warmup, draws, batch):
    rng, phases, sampler = np.random.default_rng(kills), [], {"batch": True, "chains": 16} if batch else {}
    arguments = ["run", DEMO, "--out", tmp_path, "--seed", 5, "--draws", draws, "--resume", "--no-predictive"]
    arguments += ["--batch", "--chains", 16] * batch
    early = rng.integers(1, warmup - 20, kills // 3)
    for sweeps in np.sort([*early, *(warmup + rng.integers(10, 0.7 * draws, kills - kills // 3))]):
        process = subprocess.Popen([sys.executable, "-c", EAGER, *map(str, arguments)], stderr=subprocess.PIPE)
        last = record_of(tmp_path)["sweeps"] if phases else 0
        wait_for(has_swept(tmp_path, max(sweeps, last + 1)), process)
        time.sleep(rng.uniform(0, 0.1))
        process.kill()
        process.communicate()
        phases.append(record_of(tmp_path)["position"]["warming_up"])
    assert set(phases) == {True, False}
    assert allopp_command(*arguments).returncode == 0
    assert_same_draws(allopp.load_result(tmp_path), allopp.run(DEMO, draws=draws, **sampler, **QUICK))


@pytest.mark.long
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_the_results_so_far(tmp_path, number):
    # The demo meets the default target within seconds, and a converged run gives no advice on going on.
    command = [*ALLOPP, "run", DEMO, "--out", tmp_path, "--target-ess", "100000"]
    process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    wait_for(has_swept(tmp_path, 1), process)
    assert main(["run", str(DEMO), "--out", str(tmp_path), "--resume"]) == 2, "two runs shared a folder"
    process.send_signal(number)
    printed, progress = process.communicate()
    assert process.returncode == 128 + number and "--resume" in printed and "\r" not in progress
    assert allopp.load_result(tmp_path).to_dict()["stopped"] == number.name


def test_an_interrupt_in_python_returns_the_draws_so_far(tmp_path):
    def interrupt():
        while not has_swept(tmp_path, 1)():
            time.sleep(0.05)
        signal.raise_signal(signal.SIGINT)

    threading.Thread(target=interrupt, daemon=True).start()
    result = allopp.run(DEMO, out=tmp_path, draws=100_000, **QUICK)
    assert 0 < result.idata["posterior"].sizes["draw"] < 100_000 and result.to_dict()["stopped"] == "SIGINT"


@pytest.mark.long
def test_a_full_disk_loses_nothing(tmp_path):
    arguments = ["run", DEMO, "--out", tmp_path, "--seed", 5, "--draws", 700, "--resume", "--no-predictive"]
    limited = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (1_000_000, 1_000_000));" + EAGER
    done = subprocess.run([sys.executable, "-c", limited, *map(str, arguments)], capture_output=True, text=True)
    assert done.returncode == 1 and "disk is full" in done.stderr and "Traceback" not in done.stderr
    assert "starts afresh" in done.stderr and record_of(tmp_path)["format"] == 3
    assert_same_draws(
        allopp.run(DEMO, out=tmp_path, draws=700, resume=True, **QUICK), allopp.run(DEMO, draws=700, **QUICK)
    )


def test_a_finished_run_extends_to_a_higher_target(demo, demo_copy):
    target = int(demo.to_dict()["convergence"]["ess"]) + 30
    result = allopp.run(DEMO, out=demo_copy, resume=True, target_ess=target, progress=False)
    assert result.converged and result.to_dict()["convergence"]["ess"] >= target
    before = demo.idata["posterior"]["eta"]
    assert result.idata["posterior"]["eta"][:, : before.sizes["draw"]].equals(before)


def test_running_ahead_changes_no_draw(monkeypatch):
    """Warm-up goes on to a second stage, for which what was worked out in advance is of no use."""
    settings = {"draws": 30, **QUICK}
    monkeypatch.setattr(driver, "WARMUP_STAGES", (40, 240))
    monkeypatch.setattr(driver.convergence, "is_still_drifting", lambda *_: True)
    in_step, taken, take = allopp.run(DEMO, **settings), [], Lookahead.take
    monkeypatch.setattr(thresholds, "RUNS_AHEAD", 0)
    monkeypatch.setattr(engine, "usable_cores", lambda: 2)
    monkeypatch.setattr(Lookahead, "take", lambda self: taken.append(self) or take(self))
    assert_same_draws(allopp.run(DEMO, **settings), in_step)
    assert len(set(taken)) == 2 and in_step.to_dict()["sweeps"]["warmup"] > driver.WARMUP_STAGES[0]


def digests(out):
    return {file: hashlib.sha256(file.read_bytes()).digest() for file in out.rglob("[!.]*") if file.is_file()}


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ([], "already holds the results"),
        (["--resume", "--seed", "2"], "seed was 1 and is now 2"),
        (["--resume", "--model", "mul"], "model was 'net' and is now 'mul'"),
        (["--resume", "--priors", "starbeast"], "priors: eta"),
        (["--overwrite", "--reference-locus", "locus0001"], "no locus 'locus0001'"),
        (["--overwrite", "--draws", "900000000"], "GB of memory"),
        (["--overwrite", "--device", "gpu"], "no GPU"),
    ],
)
def test_a_refused_run_changes_nothing(demo_copy, capsys, flags, words):
    if "gpu" in flags and shutil.which("nvidia-smi"):
        pytest.skip("needs a machine without a GPU")
    before = digests(demo_copy)
    assert main(["run", str(DEMO), "--out", str(demo_copy), *flags]) == 2
    assert words in capsys.readouterr().err and digests(demo_copy) == before


def test_changed_data_are_named(demo_copy, tmp_path):
    changed = shutil.copytree(DEMO, tmp_path / "data")
    (changed / "locus002.fasta").write_text((DEMO / "locus003.fasta").read_text())
    with pytest.raises(allopp.InputError, match="locus002 has other sequences"):
        allopp.run(changed, out=demo_copy, resume=True)


def test_a_damaged_checkpoint_is_refused(demo_copy):
    state = demo_copy / folder.CHECKPOINT / "state.npz"
    state.write_bytes(state.read_bytes()[:5000])
    with pytest.raises(allopp.InputError, match="damaged"):
        allopp.run(DEMO, out=demo_copy, resume=True)


def flip_a_bit(content, place):
    return content[:place] + bytes([content[place] ^ 4]) + content[place + 1 :]


def zero_a_block(content, place):
    return content[:place] + bytes(4096) + content[place + 4096 :]


@pytest.mark.parametrize(
    ("sample", "pattern", "damage"),
    [
        (None, "draws-*.bin", zero_a_block),
        (None, "draws-*.bin", flip_a_bit),
        (None, "state.npz", flip_a_bit),
        ("format-1", "draws-*.bin", zero_a_block),  # these two have no checksum
        ("format-2", "draws-*.bin", zero_a_block),
    ],
)
def test_damage_in_a_checkpoint_is_seen_before_any_result_is_replaced(demo_folder, tmp_path, sample, pattern, damage):
    out = shutil.copytree(DATA / sample if sample else demo_folder, tmp_path / "out")
    (file,) = (out / folder.CHECKPOINT).glob(pattern)
    file.write_bytes(damage(file.read_bytes(), file.stat().st_size // 3))
    before = digests(out)
    with pytest.raises(allopp.InputError, match="damaged"):
        allopp.run(out / "data" if sample else DEMO, out=out, resume=True, progress=False)
    assert digests(out) == before


def test_damage_in_a_posterior_is_seen(demo, demo_copy):
    file = demo_copy / "posterior.nc"
    place = file.read_bytes().index(demo.idata["posterior"]["root_height"].values[0, :4].tobytes())
    file.write_bytes(flip_a_bit(file.read_bytes(), place + 5))
    with pytest.raises(allopp.InputError, match="not a whole result"):
        allopp.load_result(demo_copy)


def test_a_run_outlives_the_reader_of_its_progress(tmp_path):
    command = [*ALLOPP, "demo", "--out", tmp_path, "--warmup", "0", "--draws", "10", "--no-predictive"]
    process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    process.stderr.close()
    assert "The results are in" in process.stdout.read() and process.wait() == 0


@pytest.mark.parametrize(
    "step", ["allopp_ppl.simulation.predictive.draw_pendants", "allopp_ppl.results.files.folder.replacing"]
)
def test_sigterm_while_summarising_loses_no_result(tmp_path, monkeypatch, step):
    function = pkgutil.resolve_name(step)
    monkeypatch.setattr(step, lambda *arguments: signal.raise_signal(signal.SIGTERM) or function(*arguments))
    assert main(["demo", "--out", str(tmp_path), "--warmup", "0", "--draws", "10", "--quiet"]) == 143
    assert allopp.load_result(tmp_path).idata["posterior"].sizes["draw"] == 10 and (tmp_path / "report.html").exists()


def test_a_checkpoint_that_another_program_has_open_ends_no_run(tmp_path, monkeypatch):
    replace = os.replace

    def as_on_windows(source, target):
        if target.name == "state.npz" and target.exists():
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", as_on_windows)
    monkeypatch.setattr(files, "RETRIES", (0.0,))
    allopp.run(DEMO, out=tmp_path, warmup=0, draws=10, **QUICK)
    assert record_of(tmp_path)["sweeps"] == 0 and (tmp_path / "report.html").exists()


@pytest.mark.skipif(sys.platform != "linux", reason="needs ulimit -v")
def test_too_little_address_space_is_refused_with_the_limit(tmp_path):
    limited = "import resource; resource.setrlimit(resource.RLIMIT_AS, (2_200_000_000,) * 2);" + EAGER
    done = subprocess.run([sys.executable, "-c", limited, "demo", "--out", tmp_path], capture_output=True, text=True)
    assert done.returncode == 2 and "ulimit -v" in done.stderr


def test_one_tetraploid_and_nothing_else_is_analysed():
    rows = {"z1_p": "ACGTACGTAC" * 5, "z1_q": "ACGTTCGTAC" * 5}
    data = allopp.load({"one": rows, "two": rows}, [(name, "z1", "z", 4) for name in rows])
    result = allopp.run(data, draws=20, seed=1, progress=False)
    assert result.topologies()["topology"].tolist() == ["(z,z)"] and result.moves().loc["hmc", "acceptance"] > 0


def test_overwriting_spares_the_users_own_files(demo_copy):
    result = allopp.run(DEMO, out=demo_copy, overwrite=True, max_time=0, chains=1, **QUICK)
    assert not result.converged and "time allowed was up" in repr(result)
    assert (demo_copy / "printed.txt").exists() and not (demo_copy / "chain-2.log").exists()


@pytest.mark.long
def test_a_long_run_thins_its_draws_evenly(monkeypatch):
    monkeypatch.setattr(driver, "draw_capacity", lambda *_: 60)
    sweep = allopp.run(DEMO, target_ess=60, **QUICK).idata["sample_stats"]["sweep"].values
    assert sweep.shape[1] <= 60 and len(set(np.diff(sweep).ravel())) == 1 and sweep[0, 1] - sweep[0, 0] > 1


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_stored_result_opens_whole(tmp_path, version):
    stored = DATA / f"format-{version}"
    result, summary = allopp.load_result(stored), json.loads((stored / "summary.json").read_text())
    assert result.data.to_dict() == allopp.load(stored / "data").to_dict()
    assert [row["topology"] for row in summary["topologies"]] == result.topologies()["topology"].tolist()
    for name, row in summary["statistics"].items():
        assert result.summary().loc[name, "mean"] == pytest.approx(row["mean"])
    result.write_summaries(tmp_path)
    assert (tmp_path / "report.html").exists()


@pytest.mark.xdist_group("formats")
@pytest.mark.parametrize("version", [1, 3])
def test_a_stored_checkpoint_resumes(tmp_path, version):
    out = shutil.copytree(DATA / f"format-{version}", tmp_path / "out")
    stored = allopp.load_result(out)
    before, tried = stored.idata["posterior"]["eta"].values, stored.moves()["tried"]
    resumed = allopp.run(out / "data", out=out, resume=True, draws=40, progress=False)
    after = resumed.idata["posterior"]["eta"].values
    assert after.shape == (2, 40) and (after[:, : before.shape[1]] == before).all()
    # It may know other moves than there are now, and each count must go on under its own name.
    steady = ["recoalesce", "exchange", "hmc"]
    assert (resumed.moves()["tried"][steady] * before.shape[1] == tried[steady] * 40).all()


@pytest.mark.long
def test_a_checkpoint_of_format_2_resumes_under_the_model_that_it_was_started_with(tmp_path):
    out = shutil.copytree(DATA / "format-2", tmp_path / "out")
    before = allopp.load_result(out).idata["posterior"]["eta"].values
    resumed = allopp.run(out / "data", out=out, resume=True, draws=30, progress=False)
    after = resumed.idata["posterior"]["eta"].values
    assert after.shape == (2, 30) and (after[:, : before.shape[1]] == before).all()
    assert resumed.to_dict()["settings"]["strays"] == "on"


def test_a_released_run_keeps_its_root_and_has_no_strays():
    settings = format_1.as_started(Settings(), {"model": "net"})
    assert (settings.root, settings.strays) == ("diploids", "off")


def test_a_checkpoint_whose_prior_density_differs_is_refused(demo_copy):
    """As after a change in a user's code that no description shows."""
    path = demo_copy / folder.CHECKPOINT / "state.npz"
    with np.load(path) as stored:
        arrays = dict(stored)
    np.savez(path, **arrays | {"1/state/terms/prior": arrays["1/state/terms/prior"] + 1e-4})
    with pytest.raises(allopp.InputError, match="priors have changed"):
        allopp.run(DEMO, out=demo_copy, resume=True)


def test_drawing_from_the_prior_keeps_to_the_time_allowed():
    result = allopp.run(DEMO, sample_prior=True, max_time=0, **QUICK)
    assert result.idata["prior"].sizes["draw"] <= 2 * driver.FEWEST_DRAWS


def test_independent_runs_join_as_further_chains(demo, demo_folder, tmp_path, capsys):
    other = allopp.run(DEMO, out=tmp_path / "other", draws=100, **QUICK)
    assert main(["summarize", str(demo_folder), str(tmp_path / "other"), "--out", str(tmp_path / "both")]) == 0
    both = allopp.load_result(tmp_path / "both")
    assert (both.idata["posterior"]["eta"].values[2:] == other.idata["posterior"]["eta"].values).all()
    assert both.idata["posterior"].sizes["chain"] == 4 and (tmp_path / "both" / "chain-4.log").exists()
    assert both.topologies()["topology"][0] == demo.topologies()["topology"][0]
    for second, words in ((demo_folder, "same seed"), (DATA / "format-2", "differs from the first in its data")):
        assert main(["summarize", str(demo_folder), str(second), "--out", str(tmp_path / "refused")]) == 2
        assert words in capsys.readouterr().err and not (tmp_path / "refused" / "posterior.nc").exists()


def test_importing_and_running_change_no_global_state():
    program = """
import logging, os, signal, warnings, jax, matplotlib, numpy
import arviz_plots, arviz_stats, dendropy, distributed, msprime, numpyro, xarray
def state():
    return [dict(os.environ), dict(jax.config.values), list(warnings.filters), repr(matplotlib.rcParams), numpy.geterr(),
            repr(numpy.random.get_state()), logging.root.handlers[:], [signal.getsignal(n) for n in (2, 15)]]
before = state()
from allopp_ppl import *
assert state() == before
assert run(demo_data(), draws=10, warmup=0, progress=False).topologies().size and state()[1] == before[1] and state()[-1] == before[-1]
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
