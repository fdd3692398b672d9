"""Nothing that is written replaces a file of the user's."""

import os
import shutil

import pytest
from helpers import DATA, DEMO

import allopp_ppl as allopp
from allopp_ppl import files
from allopp_ppl.cli import main


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("[!.]*") if file.is_file()}


def test_an_export_spares_the_alignments_that_it_came_from(demo_copy, tmp_path, capsys):
    inputs = shutil.copytree(DEMO, tmp_path / "loci")
    (inputs / "locus001.fasta").unlink()
    before = contents(inputs)
    assert main(["summarize", str(demo_copy), "--export-alignments", str(inputs)]) == 2
    assert contents(inputs) == before and "locus002.fasta" in capsys.readouterr().err


def test_an_export_replaces_an_earlier_one_unless_that_was_edited(demo, tmp_path):
    first, *_ = demo.export_alignments(tmp_path, 0.95)
    first.write_text(">mine\nACGT\n")
    with pytest.raises(allopp.InputError, match="locus001.fasta"):
        demo.export_alignments(tmp_path, 0.5)
    first.unlink()
    assert len(demo.export_alignments(tmp_path, 1.0)) == len(demo.export_alignments(tmp_path, 0.5)) == 4


@pytest.mark.parametrize("name", ["network.nwk", "summary.json", "figures/network.png"])
@pytest.mark.parametrize("command", ["run", "summarize", "summarize in place"])
def test_results_spare_a_file_of_the_same_name(demo_folder, tmp_path, capsys, name, command):
    (tmp_path / "figures").mkdir()
    (tmp_path / name).write_text("mine")
    if command == "summarize in place":
        shutil.copy(demo_folder / "posterior.nc", tmp_path)
    before = contents(tmp_path)
    arguments = {
        "run": ["run", DEMO, "--out", tmp_path, "--overwrite"],
        "summarize": ["summarize", demo_folder, "--out", tmp_path],
        "summarize in place": ["summarize", tmp_path],
    }
    assert main(list(map(str, arguments[command]))) == 2 and contents(tmp_path) == before


def test_a_users_figure_outlasts_the_run_beside_it(demo_copy):
    for name in ("trace.png", "network.eps"):
        (demo_copy / "figures" / name).write_text("mine")
    assert main(["summarize", str(demo_copy), "--figures", "png"]) == 2
    allopp.run(DEMO, out=demo_copy, overwrite=True, max_time=0, predictive=False, progress=False)
    assert all((demo_copy / "figures" / name).read_text() == "mine" for name in ("trace.png", "network.eps"))


def test_the_results_of_an_earlier_release_are_ours(tmp_path):
    out = shutil.copytree(DATA / "format-2", tmp_path / "out")
    (out / "report.html").write_text("as that release wrote it")
    assert main(["summarize", str(out)]) == 0 and "The answer" in (out / "report.html").read_text()


def test_a_study_spares_a_table_of_the_same_name(tmp_path):
    (tmp_path / "counts.tsv").write_text("mine")
    with pytest.raises(allopp.InputError, match="counts.tsv"):
        allopp.study(tmp_path, scenarios=["A1"], loci=[1], individuals=[1], replicates=1)


@pytest.mark.parametrize("refusals", [2, 99])
def test_a_file_that_another_program_has_open_is_waited_for_and_then_named(tmp_path, monkeypatch, refusals):
    path, replace, tries = tmp_path / "chain-1.log", os.replace, []
    path.write_text("old")

    def as_on_windows(*paths):
        tries.append(paths)
        if len(tries) <= refusals:
            raise PermissionError(13, "Access is denied")
        replace(*paths)

    monkeypatch.setattr(os, "replace", as_on_windows)
    try:
        with files.replacing(path) as part:
            part.write_text("new")
    except allopp.AlloppError as error:
        assert "another program has it open" in str(error)
    assert path.read_text() == ("new" if refusals == 2 else "old") and list(tmp_path.iterdir()) == [path]
