"""A job's limits hold under both versions of control groups, at whatever level they are set."""

import os

import pytest

from allopp_ppl import machine

VERSION_1 = (
    "4:memory:/slurm/job/step\n2:cpu,cpuacct:/slurm/job/step\n0::/\n",
    {
        "memory/slurm/job/memory.limit_in_bytes": "3000000",
        "memory/slurm/job/step/memory.limit_in_bytes": "9223372036854771712",
        "cpu/slurm/job/cpu.cfs_quota_us": "250000",
        "cpu/slurm/job/cpu.cfs_period_us": "100000",
        "cpu/slurm/job/step/cpu.cfs_quota_us": "-1",
        "cpu/slurm/job/step/cpu.cfs_period_us": "100000",
    },
)
VERSION_2 = (
    "0::/pod/task\n",
    {
        "pod/memory.max": "3000000",
        "pod/cpu.max": "250000 100000",
        "pod/task/memory.max": "max",
        "pod/task/cpu.max": "max 100000",
    },
)


@pytest.mark.parametrize(("own", "files"), [VERSION_1, VERSION_2], ids=["version 1", "version 2"])
def test_quotas_and_limits_are_found(tmp_path, monkeypatch, own, files):
    for name, text in {"own": own, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(machine, "GROUPS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    assert (machine.usable_cores(), machine.usable_bytes()) == (3, 3_000_000)
