"""The commands end in a message, and `check` agrees with `run`."""

import subprocess
from pathlib import Path

import pytest
from helpers import ALLOPP, DEMO
from parsers import fasta, table

from allopp_ppl.cli import main
from allopp_ppl.model import network_counts
from allopp_ppl.plan import memory


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
@pytest.mark.parametrize("flags", [[], ["--json"]])
def test_output_to_a_full_disk_is_an_error_and_no_traceback(flags):
    with open("/dev/full", "w") as full:
        done = subprocess.run([*ALLOPP, "check", DEMO, *flags], stdout=full, stderr=subprocess.PIPE, text=True)
    assert (
        done.returncode == 1
        and done.stderr == "allopp: error: the output cannot be written (No space left on device).\n"
    )


@pytest.mark.parametrize(
    ("ploidy", "flags", "words"),
    [
        (2, [], "needs a polyploid"),
        (16, [], "too many networks"),
        (4, ["--hybridizations", "2"], "allow 1 hybridization"),
        (4, ["--reference-locus", "two"], "no locus 'two'"),
        (4, ["--priors", "none.toml"], "neither a file nor a preset"),
    ],
)
def test_check_refuses_what_run_refuses(tmp_path, capsys, monkeypatch, ploidy, flags, words):
    monkeypatch.setattr(network_counts, "MOST_CENSUSES", 50)
    network_counts.completions.cache_clear()
    (tmp_path / "one.fa").write_text(fasta())
    (tmp_path / "samples.tsv").write_text(table().replace("\t4", f"\t{ploidy}"))
    for command in (["check"], ["run", "--out", str(tmp_path / "out")]):
        assert main([*command, str(tmp_path), *flags]) == 2 and words in capsys.readouterr().err
    assert main(["check", str(tmp_path), "--model", "mul"]) == 0


def test_check_warns_of_a_run_that_this_machine_cannot_hold(capsys, monkeypatch):
    monkeypatch.setattr(memory, "usable_bytes", lambda: 10**9)
    assert main(["check", str(DEMO)]) == 0 and "would refuse these data on this machine" in capsys.readouterr().out
