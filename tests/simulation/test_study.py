"""Studies on Dask."""

import os
import signal
import subprocess
import sys
import threading
import time
from unittest import mock

import pandas as pd
import pytest
from distributed import Client, LocalCluster

import allopp_ppl as allopp
from allopp_ppl.simulation.scoring import legs_only


def test_a_relaxed_match_looks_at_the_legs_only():
    ploidy = {"a": 2, "b": 2, "x": 4, "y": 4, "z": 4}
    truth = legs_only("((((x,y),z),a),(((x,y),z),b))", ploidy)
    assert legs_only("((((x,z),y),a),(((x,y),z),b))", ploidy) == truth
    assert legs_only("(((((x,y),z),a),((x,y),z)),b)", ploidy) != truth


@pytest.mark.long
def test_a_study_survives_a_killed_worker_and_a_restart_skips_what_is_done(tmp_path):
    grid = {"scenarios": ["A1"], "loci": [3], "individuals": [1], "thetas": [0.002], "models": ["net"], "replicates": 6}
    grid |= {"target_ess": 20, "max_time": 600, "priors": "default", "progress": False}
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options) as cluster, Client(cluster, set_as_default=False) as client:
        victim, done_at_kill = next(iter(client.run(os.getpid).values())), []

        def kill_in_mid_study():
            while not (done := list(tmp_path.glob("broken/analyses/[!.]*"))):
                time.sleep(0.01)
            os.kill(victim, signal.SIGKILL)
            done_at_kill.extend(done)

        threading.Thread(target=kill_in_mid_study, daemon=True).start()
        for name in ("broken", "whole"):
            counts = allopp.study(tmp_path / name, scheduler=cluster.scheduler_address, **grid)
    assert 0 < len(done_at_kill) < 6 and counts["analyses"].tolist() == [6]
    broken, whole = (pd.read_csv(tmp_path / name / "analyses.tsv", sep="\t") for name in ("broken", "whole"))
    pd.testing.assert_frame_equal(broken.drop(columns="cpu_seconds"), whole.drop(columns="cpu_seconds"))
    assert allopp.study(tmp_path / "whole", scheduler="not needed", **grid).equals(counts)


ONE_ANALYSIS = {
    "scenarios": ["A1"],
    "loci": [1],
    "individuals": [1],
    "thetas": [0.002],
    "models": ["net"],
    "replicates": 1,
}


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs processor affinity")
def test_a_study_starts_a_worker_for_each_core_that_it_was_given(tmp_path):
    given = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(given)})
    try:
        with (
            mock.patch("allopp_ppl.simulation.study.local_cluster", side_effect=InterruptedError) as cluster,
            pytest.raises(InterruptedError),
        ):
            allopp.study(tmp_path, **ONE_ANALYSIS)
    finally:
        os.sched_setaffinity(0, given)
    assert cluster.call_args.args == (1,)


def test_a_study_whose_files_were_removed_says_so(tmp_path):
    with mock.patch("allopp_ppl.simulation.study._run"), pytest.raises(allopp.AlloppError, match="run the study again"):
        allopp.study(tmp_path, **ONE_ANALYSIS)


def test_a_script_needs_no_main_guard(tmp_path):
    grid = ONE_ANALYSIS | {"max_time": 0, "workers": 1}
    (tmp_path / "script.py").write_text(
        f"import allopp_ppl\nprint(allopp_ppl.study('out', **{grid})['analyses'].sum())"
    )
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, timeout=600)
    assert (done.returncode, done.stdout) == (0, "1\n") and "Traceback" not in done.stderr
