"""The posterior is BEAST's, and known histories are recovered."""

import json

import numpy as np
import pytest
from beast_reference import z_scores
from helpers import DATA, SHARED, allopp_command, needs_shared

import allopp_ppl as allopp
from allopp_ppl.runs.convergence import ess_and_r_hat

pytestmark = pytest.mark.long


def analysed(folder, out, *flags):
    done = allopp_command("run", folder, "--out", out, "--seed", 1, *flags)
    assert done.returncode == 0, done.stderr
    result = allopp.load_result(out)
    print(result.to_dict()["seconds"], result.to_dict()["convergence"])
    return result


def probability_of_parents(result, species, lineages):
    rows = result.parents()
    return sum(
        row.probability for row in rows.itertuples() if row.species == species and sorted(row.lineages) == lineages
    )


REFERENCES = sorted(file.stem for file in (DATA / "reference").glob("*.json"))


@pytest.mark.parametrize("name", REFERENCES)
def test_posterior_is_beasts(name, tmp_path):
    reference, data = json.loads((DATA / "reference" / f"{name}.json").read_text()), name.partition(".")[0]
    folder = DATA / data if (DATA / data).is_dir() else SHARED / "data" / data
    if not folder.is_dir():
        pytest.skip("needs the folder ../shared")
    result = analysed(folder, tmp_path, *reference["flags"].split(), "--target-ess", 600, "--max-time", 600)
    scores = z_scores(result, reference)
    worst = max(scores, key=lambda figure: abs(scores[figure]))
    print(f"{name}: {len(scores)} figures, the worst {worst} at z = {scores[worst]:.2f}")
    biased = scores.pop("log_lambda") if name == "silene.net" else 0.0
    assert max(map(abs, scores.values())) < 4, scores
    if abs(biased) >= 4:
        pytest.xfail(
            "this reference has BEAST's bias from endless tuning, which silene.net-steady lacks: see docs/validation.md"
        )


@needs_shared
def test_silene_has_one_leg_on_each_diploid(tmp_path):
    result = analysed(SHARED / "data" / "silene", tmp_path, "--ignore-unlisted")
    best = result.topologies().iloc[0]
    assert result.converged and best.topology == "((Salsv,Si),(Si,Suw))" and best.probability > 0.9


@needs_shared
def test_both_legs_of_pachycladon_join_arabidopsis_separately(tmp_path):
    result = analysed(SHARED / "data" / "pachycladon", tmp_path, "--ignore-unlisted", "--reference-locus", "CHS")
    tetraploids = [name for name, ploidy in result.data.species.items() if ploidy == 4]
    (arabidopsis,) = (name for name in result.data.species if name.startswith("Arabid"))
    clades = result.clades().set_index("clade")["probability"]
    one, both = (clades[",".join(sorted([arabidopsis, *tetraploids * copies]))] for copies in (1, 2))
    assert result.converged and one + both - 1 > 0.9


@needs_shared
def test_ferns(tmp_path):
    result = analysed(SHARED / "data" / "ferns", tmp_path, "--max-time", 3600)
    assert result.converged and probability_of_parents(result, "G_dry", [["G_app"], ["G_dis"]]) > 0.9


def test_subgenomes_are_true_and_the_same_for_two_seeds(tmp_path):
    truth = json.loads((DATA / "A3_30x2" / "truth.json").read_text())["subgenome_of"]
    one, other = (allopp.run(DATA / "A3_30x2", seed=seed, draws=1000, out=tmp_path / str(seed)) for seed in (1, 2))
    table = one.assignments()
    sure = table[table[["A", "B"]].max(axis=1) > 0.95]
    same = np.mean([(row.A > 0.5) == truth[row.locus][row.sequence].endswith("_0") for row in sure.itertuples()])
    print(f"{len(sure)} of {len(table)} are sure, and {max(same, 1 - same):.3f} of those are true")
    assert len(sure) > len(table) / 2 and max(same, 1 - same) >= 0.9  # which one is called A is arbitrary

    # A run's error is never taken as less than that of a few draws, as for a sequence that happened not to flip.
    tips = [result.idata["trees"]["tip_of"].values.transpose(2, 0, 1) for result in (one, other)]
    for pair in zip(*tips, strict=True):
        errors = [max(series.std() / ess_and_r_hat(series)[0] ** 0.5, 0.003) for series in pair]
        assert abs(pair[0].mean() - pair[1].mean()) < 4.5 * np.hypot(*errors)


def test_three_parents_of_a_hexaploid_are_found():
    tree = "(((a:0.01,h:0.01):0.015,(b:0.012,h:0.012):0.013):0.015,(c:0.014,h:0.014):0.026);"
    result = allopp.run(allopp.simulate(tree, loci=10, theta=0.004, seed=1).data, model="mul", seed=1)
    assert result.converged and probability_of_parents(result, "h", [["a"], ["b"], ["c"]]) > 0.9


def test_alleles_are_grouped_by_their_subgenome():
    simulation = allopp.simulate("A1", loci=10, theta=0.004, alleles=True, seed=1)
    result = allopp.run(simulation.data, seed=1)
    tip_of, together = result.idata["trees"]["tip_of"], []
    for locus, truth in simulation.truth["subgenome_of"].items():
        one, other = (tip_of.sel(sequence=f"{locus}/{name}") for name in truth if truth[name] == "z_A")
        together.append(float((one == other).mean()))
    print("The probability of each locus's true grouping:", np.round(together, 2))
    assert result.converged and np.mean(together) > 0.9


def test_relaxed_clock_tells_data_that_had_one():
    medians, intervals = {}, {}
    for clock in ("strict", "relaxed"):
        data = allopp.simulate("A3", loci=4, sites=3000, substitution=f"hky+{clock}", clock_sd=0.6, seed=1).data
        spread = allopp.run(data, clock="relaxed", draws=600, seed=1).idata["posterior"]["clock_sd"].mean("locus")
        medians[clock], intervals[clock] = float(spread.median()), np.quantile(spread, [0.025, 0.975])
    print(medians, intervals)
    assert intervals["strict"][1] < intervals["relaxed"][0]
