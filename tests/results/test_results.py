"""What a run leaves is complete, opens in the field's tools, and keeps names as text."""

import csv
import json
import re
import shutil
import subprocess
from itertools import combinations

import arviz_stats
import dendropy
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import DATA, DEMO, needs_program
from matplotlib.figure import Figure
from phylox.newick_parser import extended_newick_to_dinetwork
from playwright.sync_api import sync_playwright

import allopp_ppl as allopp
from allopp_ppl.cli import main
from allopp_ppl.results import subgenomes
from allopp_ppl.results.plots.lettering import LONGEST, legible
from allopp_ppl.results.posterior import Posterior
from allopp_ppl.trees.clades import tips_below
from allopp_ppl.trees.taxa import Taxa

SPECIES = {"a": "<script>alert(1)</script>", "b": "=1+1", "y": "O'Brien (x) a,b:c", "z": "Šumava $x_1$"}
SEQUENCES = {
    "a1": "$\\bad{$",
    "b1": "a,b:c",
    "y1_p": "=1+1",
    "y1_q": "<script>",
    "z1_p": "O'Brien (x)",
    "z1_q": "Šumava",
}


@pytest.fixture(scope="module")
def odd_folder(demo_folder, tmp_path_factory):
    """A run on the demo's data under names that some format or other would take for code."""
    data, out = allopp.demo_data(), tmp_path_factory.mktemp("odd")
    loci = {
        f"<b>{locus.name}$_$": {
            SEQUENCES[s.sequence]: row for s, row in zip(locus.samples, locus.sequences, strict=True)
        }
        for locus in data.loci
    }
    rows = [
        (SEQUENCES[s.sequence], "@" + s.individual, SPECIES[s.species], data.species[s.species])
        for s in data.loci[0].samples
    ]
    table = pd.DataFrame(rows, columns=["sequence", "individual", "species", "ploidy"])
    allopp.run(allopp.load(loci, samples=table), out=out, draws=50, seed=1, progress=False)
    return out


def test_the_demo_finds_its_truth_and_says_so(demo, demo_folder):
    summary, printed = json.loads((demo_folder / "summary.json").read_text()), (demo_folder / "printed.txt").read_text()
    assert summary["converged"] and summary["seconds"].keys() == {"compile", "warmup", "sampling"}
    assert summary["topologies"][0]["topology"] == json.loads((DEMO / "truth.json").read_text())["topology"]
    assert summary["statistics"]["root_height"].keys() >= {"mean", "sd", "hpd95", "ess", "r_hat"}
    assert re.search(r"z = .*\ba\b.* × .*\bb\b|z = .*\bb\b.* × .*\ba\b", printed) and "has converged" in printed
    assert "AlloppNET with 1 hybridization and the birth-death prior" in printed
    assert demo.moves()["acceptance"].between(0, 1).all() and not demo.predictive_checks()["stands_out"].any()


def test_the_log_is_as_tracer_wants_it(demo, demo_folder):
    log = pd.read_csv(demo_folder / "chain-2.log", sep="\t")
    named = "state posterior likelihood prior coalescent root_height mul_tree_length eta lambda zeta hybridizations"
    assert list(log)[:12] == [*named.split(), "hybridization_height"]
    assert {"kappa.locus001", "rate.locus002", "gene_root_height.locus004"} <= set(log)
    assert np.isfinite(log).all(axis=None) and log["state"].diff().nunique() == 1
    np.testing.assert_allclose(log["eta"], demo.idata["posterior"]["eta"][1])
    trees = dendropy.TreeList.get(path=demo_folder / "chain-2.trees", schema="nexus", preserve_underscores=True)
    assert "'" not in (demo_folder / "chain-2.trees").read_text() + (demo_folder / "consensus.tree").read_text()
    np.testing.assert_allclose([tree.length() for tree in trees], log["mul_tree_length"], rtol=1e-6)
    assert sorted(trees.taxon_namespace.labels()) == ["a", "b", "y_A", "y_B", "z_A", "z_B"]


@needs_program("loganalyser")
def test_beasts_tools_read_the_chains(demo, demo_folder, tmp_path):
    printed = subprocess.run(
        ["loganalyser", "-burnin", "0", demo_folder / "chain-1.log"], capture_output=True, text=True
    )
    mean = float(re.search(r"^lambda\s+(\S+)", printed.stdout, re.M)[1])
    assert mean == pytest.approx(float(demo.idata["posterior"]["lambda"][0].mean()), rel=0.02)
    subprocess.run(["treeannotator", demo_folder / "chain-1.trees", tmp_path / "best"], check=True, capture_output=True)
    theirs = dendropy.Tree.get(path=tmp_path / "best", schema="nexus", preserve_underscores=True)
    ours = dendropy.Tree.get(
        path=demo_folder / "consensus.tree",
        schema="nexus",
        taxon_namespace=theirs.taxon_namespace,
        preserve_underscores=True,
    )
    assert dendropy.calculate.treecompare.symmetric_difference(ours, theirs) == 0


def test_arviz_reads_the_posterior(demo, demo_folder):
    with xr.open_datatree(demo_folder / "posterior.nc") as idata:
        assert {"posterior", "sample_stats", "log_likelihood", "prior", "posterior_predictive"} <= set(idata.children)
        table = arviz_stats.summary(idata, var_names=["eta", "kappa"], round_to="none")
        np.testing.assert_allclose(idata["log_likelihood"]["alignment"].sum("locus"), idata["posterior"]["likelihood"])
    assert table.loc["kappa[locus002]", "mean"] == pytest.approx(demo.summary().loc["kappa.locus002", "mean"])


def test_an_independent_reader_takes_the_network(demo_folder):
    network = extended_newick_to_dinetwork((demo_folder / "network.nwk").read_text().strip())
    assert sorted(network.nodes[leaf]["label"] for leaf in network.leaves) == list("abyz")
    assert len(network.reticulations) == 1
    assert allopp.simulate(demo_folder / "network.nwk").data.species == allopp.demo_data().species


def test_summarize_makes_the_same_files_from_the_posterior_alone(demo_folder, tmp_path):
    (tmp_path / "posterior.nc").write_bytes((demo_folder / "posterior.nc").read_bytes())
    assert main(["summarize", str(tmp_path), "--figures", "svg", "--min-probability", "0.8"]) == 0
    for name in ("summary.json", "chain-1.log", "chain-2.trees", "consensus.tree", "network.nwk", "assignments.tsv"):
        read = json.loads if name.endswith(".json") else str
        assert read((tmp_path / name).read_text()) == read((demo_folder / name).read_text()), name
    assert len(list(tmp_path.glob("figures/*.svg"))) == 8 and (tmp_path / "figures" / "network.pdf").exists()
    table = pd.read_csv(tmp_path / "assignments.tsv", sep="\t")
    exported = "".join(file.read_text() for file in (tmp_path / "phased").glob("*.fasta"))
    assert len(re.findall("^>._.1_[AB]$", exported, re.M)) == (table[["A", "B"]].max(axis=1) >= 0.8).sum() > 0


def test_units(demo):
    summary = demo.with_units(1e-8, generation_time=2).to_dict()
    for name, factor in (("root_height", 2e8), ("theta_tip.a", 5e7)):
        assert summary["natural_units"][name]["mean"] == pytest.approx(summary["statistics"][name]["mean"] * factor)


def shuffled_tips(rng, taxa, draws):
    return np.argsort(taxa.species_of_tip + rng.random((draws, taxa.tips)), 1)


def relabelled(taxa, parent, height, source):
    old, every = subgenomes.renumbering(taxa, parent, source), np.arange(len(parent))[:, None]
    return np.argsort(old, 1)[every, parent[every, old]], height[every, old]


def test_subgenomes_get_the_same_labels_however_the_draws_had_them(demo):
    posterior, rng = Posterior(demo.idata), np.random.default_rng(1)
    scrambled = relabelled(
        posterior.taxa, posterior.parent, posterior.height, shuffled_tips(rng, posterior.taxa, len(posterior.parent))
    )
    restored = relabelled(posterior.taxa, *scrambled, subgenomes.align(posterior.taxa, *scrambled))[0]
    clades = [np.sort(tips_below(parent) @ 2 ** np.arange(6)) for parent in (posterior.parent, scrambled[0], restored)]
    assert (clades[0] == clades[1]).all(1).mean() < 0.5 and (clades[0] == clades[2]).all(1).mean() > 0.99


@pytest.mark.parametrize(("y", "z"), [(2, 4), (4, 2)])
def test_subgenomes_keep_their_names_whichever_species_comes_first(y, z):
    """On ((a,(y,(y,z))),(b,z)) only z tells the two subgenomes of y apart."""
    taxa, rng, parent = Taxa((1, 1, 2, 2), 0), np.random.default_rng(1), np.zeros(11, int)
    for node, children in enumerate([(y, z), (1, z + 1), (6, y + 1), (0, 8), (7, 9, 10)], 6):
        parent[list(children)] = node
    height = np.r_[np.zeros(6), 1:6] * rng.uniform(0.95, 1.05, (200, 11))
    scrambled = relabelled(taxa, np.tile(parent, (200, 1)), height, shuffled_tips(rng, taxa, 200))
    assert len(np.unique(relabelled(taxa, *scrambled, subgenomes.align(taxa, *scrambled))[0], axis=0)) == 1


def test_the_likelihood_warns_that_it_is_no_use_to_loo(demo):
    assert "az.loo" in demo.idata["log_likelihood"].attrs["caution"] and "az.loo" in allopp.Result.idata.__doc__


@pytest.mark.parametrize("name", ["network", "mul_tree", "cloud", "assignments"])
def test_plots_take_and_return_axes_and_show_names_as_they_are(odd_folder, name):
    ax = Figure(figsize=(9, 5), layout="constrained").add_subplot()
    assert getattr(allopp.load_result(odd_folder), f"plot_{name}")(ax) is ax
    ax.figure.draw_without_rendering()
    labels = ax.get_yticklabels()
    assert any("Šumava" in label.get_text() for label in labels) and not any(x.get_parse_math() for x in labels)
    boxes = [text.get_window_extent() for text in (*labels, *ax.texts)]
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))


def spaced(names):
    """Newick has one sign for a space and an underscore."""
    return {name.replace("_", " ") for name in names}


def test_odd_names_read_back_from_trees_and_stay_text_in_tables(odd_folder):
    tips = {SPECIES["a"], SPECIES["b"], *(f"{SPECIES[name]}_{copy}" for name in "yz" for copy in "AB")}
    for name, expected in (
        ("consensus.tree", tips),
        ("chain-1.trees", tips),
        ("gene-trees.nex", set(SEQUENCES.values())),
    ):
        labels = dendropy.TreeList.get(path=odd_folder / name, schema="nexus").taxon_namespace.labels()
        assert spaced(labels) == spaced(expected)
    network = dendropy.Tree.get(path=odd_folder / "network.nwk", schema="newick")
    assert spaced(network.taxon_namespace.labels()) == spaced([*SPECIES.values(), "#H1"])
    cells = {
        cell
        for row in csv.reader((odd_folder / "assignments.tsv").open(encoding="utf-8-sig"), "excel-tab")
        for cell in row
    }
    assert "'=1+1" in cells and not any(cell.startswith(("=", "@")) for cell in cells)
    result = allopp.load_result(odd_folder)
    assert "<script>" not in result._repr_html_() + result.data._repr_html_()


@needs_program("chromium")
@pytest.mark.parametrize("width", [1280, 360])
def test_the_report_opens_without_an_error_or_a_request(odd_folder, width):
    events, url = [], (odd_folder / "report.html").as_uri()
    with sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=shutil.which("chromium")).new_page(
            viewport={"width": width, "height": 800}
        )
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda what: events.append(what))
        page.on("request", lambda request: request.url.startswith((url, "data:")) or events.append(request.url))
        page.goto(url)
        assert not events and page.locator("script").count() == 0
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        text = page.inner_text("body")
    assert all(name in text for name in SPECIES.values())
    assert (
        text.index("The answer") < text.index("Can it be trusted?") < text.index("Methods") < text.index("What to cite")
    )


def test_an_unconverged_run_names_a_locus_that_the_chains_read_differently(demo):
    assert demo.to_dict()["doubtful_loci"] == []
    idata = demo.idata.copy(deep=True)
    idata["log_likelihood"]["alignment"].values[0, :, 2] -= 30
    idata.attrs["run"] = json.dumps(json.loads(idata.attrs["run"]) | {"converged": False})
    result = allopp.Result(idata)
    assert result.to_dict()["doubtful_loci"] == [
        {"locus": "locus003", "log_likelihood_apart": pytest.approx(30, abs=1)}
    ]
    assert "The chains read locus003 differently" in str(result)


def test_a_stray_is_named_everywhere_and_filed_under_no_subgenome(tmp_path):
    """In the stored sample, h1_p at locus002 is a paralogue."""
    result = allopp.load_result(DATA / "format-2")
    result.write_summaries(tmp_path)
    table = pd.read_csv(tmp_path / "strays.tsv", sep="\t")
    assert list(table) == ["locus", "sequence", "probability", "kind"] and len(table) == len(result.strays())
    assert table[table["probability"] > 0.5].drop(columns="probability").values.tolist() == [
        ["locus002", "h1_p", "paralogue"]
    ]
    assert "h1_p at locus002" in repr(result) and "h1_p at locus002" in (tmp_path / "report.html").read_text()
    exported = {file.stem: file.read_text() for file in result.export_alignments(tmp_path / "out", 0.6)}
    assert exported["locus002"].count(">h_") == exported["locus001"].count(">h_") - 1
    assert ">h1_p" in (tmp_path / "out" / "unassigned" / "locus002.fasta").read_text()


def test_an_export_has_one_set_of_labels_and_loses_no_sequence(wheat, tmp_path):
    files = wheat.export_alignments(tmp_path)
    loci = [dendropy.DnaCharacterMatrix.get(path=file, schema="fasta") for file in files]
    labels = {taxon.label for locus in loci for taxon in locus}
    assert labels == {"a_a1", "b_b1", "d_d1", "t_t1_A", "t_t1_B", "h_h1_A", "h_h1_B", "h_h1_C"}
    set_aside = sum(file.read_text().count(">") for file in (tmp_path / "unassigned").glob("*.fasta"))
    assert sum(map(len, loci)) + set_aside == sum(len(locus.samples) for locus in wheat.data.loci)
    assert "h_B:h_h1_B" in (tmp_path / "astral-map.txt").read_text().split()
    again = allopp.load(tmp_path / "concatenated", [(label, label, label, 2) for label in labels])
    assert [(x.name, x.sites, len(x.samples)) for x in again.loci] == [
        (file.stem, locus.max_sequence_size, len(locus)) for file, locus in zip(files, loci, strict=True)
    ]


def test_a_name_of_any_length_or_script_stays_legible():
    assert legible("Arabidopsis_" * 9 + "kamchatica").endswith("kamchatica") and len(legible("x" * 200)) == LONGEST
    assert legible("Ψ Щавель") == "Ψ Щавель" and legible("\U000f0000") == "U+F0000"


def test_a_result_outlasts_its_file(demo, demo_copy):
    result = allopp.load_result(demo_copy)
    (demo_copy / "posterior.nc").unlink()
    assert result.to_dict() == demo.to_dict()
