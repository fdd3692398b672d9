"""Ages in years."""

import json

import dendropy
import numpy as np
import pandas as pd
import pytest

import allopp_ppl as allopp
from allopp_ppl.cli import main


def test_the_root_has_the_age_that_is_stated_and_every_file_says_so(demo_copy, capsys):
    assert main(["summarize", str(demo_copy), "--root-age", "10", "12"]) == 0
    ages = json.loads((demo_copy / "summary.json").read_text())["ages"]
    assert ages["root"]["median"] == pytest.approx(120**0.5, rel=1e-3)
    assert ages["root"]["hpd95"] == pytest.approx([10, 12], rel=0.01)
    assert (
        "Root: 11, 95% HPD" in capsys.readouterr().out
        and "10 to 12 million years" in (demo_copy / "report.html").read_text()
    )
    table = pd.read_csv(demo_copy / "ages.tsv", sep="\t")
    assert set(table["of"]) == {"root", "clade", "origin"} and (table["median"][1:] < 10).all()
    tree = dendropy.Tree.get(path=demo_copy / "dated.tree", schema="nexus")
    assert tree.max_distance_from_root() == pytest.approx(ages["root"]["median"])


def test_ages_do_not_hang_on_the_reference_locus(demo):
    """With another, every height is multiplied by its rate, and every rate divided by it."""
    idata = demo.idata.copy(deep=True)
    rate = idata["posterior"]["rate"].values[:, :, 2:3].copy()
    idata["posterior"]["rate"].values[...] /= rate
    for name in ("height", "segment_height"):
        idata["trees"][name].values[...] *= rate
    for stated in ({"root_age": (10, 12)}, {"rate_range": (2e-9, 4e-9)}):
        pd.testing.assert_frame_equal(allopp.Result(idata).with_ages(**stated).ages(), demo.with_ages(**stated).ages())


def test_a_rate_without_doubt_gives_the_dates_of_a_mutation_rate(demo):
    dates = demo.with_units(1e-8).to_dict()["natural_units_at_average_locus"]["root_height"]
    sure, unsure = (demo.with_ages(rate_range=each).to_dict()["ages"]["root"] for each in ((1e-8, 1e-8), (5e-9, 2e-8)))
    assert sure["median"] == pytest.approx(dates["median"] / 1e6, rel=1e-4)
    assert np.ptp(unsure["hpd95"]) > 1.5 * np.ptp(sure["hpd95"])


def test_two_statements_give_the_posterior_of_a_grid_over_the_rate(demo, tmp_path):
    (tmp_path / "ages.toml").write_text('root = [8, 14]\n[[clade]]\nspecies = ["a", "b"]\nage = [11, 13]\nage_ = 1\n')
    with pytest.raises(allopp.InputError, match="ages.toml"):
        demo.with_ages(ages=tmp_path / "ages.toml")
    (tmp_path / "ages.toml").write_text('root = [8, 14]\n[[origin]]\nspecies = "z"\nage = [1, 9]\n')
    found = demo.with_ages(ages=tmp_path / "ages.toml").to_dict()["ages"]

    root, origin = (
        demo.idata["posterior"][name].values.reshape(-1, 1) for name in ("root_height", "hybridization_height")
    )
    factor = np.geomspace(30, 3000, 2000)[None, :]
    weight = np.ones((len(root), 2000))
    for height, low, high in ((root, 8, 14), (origin, 1, 9)):
        weight *= np.exp(-((np.log(height * factor / (low * high) ** 0.5) / (np.log(high / low) / 3.92)) ** 2) / 2)
    for height, row in ((root, found["root"]), (origin, found["origins"][1])):
        below = weight[height * factor < row["median"]].sum() / weight.sum()
        assert below == pytest.approx(0.5, abs=4 * 0.5 / len(root) ** 0.5)


def test_statements_that_contradict_each_other_are_called_so(demo):
    result = demo.with_ages(
        (10, 10.1),
        ages={"clade": [{"species": ["y", "z"], "age": [9.9, 10]}], "origin": {"species": "z", "age": [20, 21]}},
    )
    assert "CONTRADICT" in repr(result)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"root_age": (12, 10)}, "lower first"),
        ({"root_age": (10, 12), "mutation_rate": 1e-8}, "--rate-range"),
        ({"ages": {"clade": [{"species": ["a", "q"], "age": [1, 2]}]}}, "no species 'q'"),
        ({"ages": {"origin": [{"species": "a", "age": [1, 2]}]}}, "no origin"),
        ({"ages": "no-such-file.toml"}, "no-such-file"),
    ],
)
def test_a_bad_statement_is_refused_before_the_run(keywords, words):
    with pytest.raises(allopp.InputError, match=words):
        allopp.run(allopp.demo_data(), **keywords)
