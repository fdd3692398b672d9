"""Before the long run: a forecast, a first network, and a start from an earlier result."""

import json

import numpy as np
import pytest
from helpers import DATA, DEMO

import allopp_ppl as allopp
from allopp_ppl.cli import main
from allopp_ppl.configuration.choice import choose_model
from allopp_ppl.plan import forecast
from allopp_ppl.results.earlier import earlier_draws
from allopp_ppl.results.posterior import Posterior
from allopp_ppl.sampler.starts.start import draw_start
from allopp_ppl.settings import Settings
from allopp_ppl.trees.network import Network
from allopp_ppl.trees.newick import topology


def test_check_forecasts_a_run_and_warns_of_one_that_would_take_days(capsys):
    assert main(["check", str(DEMO)]) == 0 and "GB of memory" in capsys.readouterr().out
    data = allopp.load(DATA / "A3_100x2")
    spec = choose_model(data, Settings(), allopp.Priors()).spec
    assert not forecast.too_long(spec, data, Settings())
    assert "days" in forecast.too_long(spec, data, Settings(target_ess=10**6))[0]


def test_a_quick_network_has_the_parents_and_says_everywhere_that_it_is_no_posterior(tmp_path, capsys):
    assert main(["run", str(DEMO), "--quick", "--out", str(tmp_path), "--seed", "1"]) == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["stopped"], summary["converged"]) == ("quick", False)
    assert [row["alternatives"][0]["lineages"] for row in summary["parents"]] == [[["a"], ["b"]]] * 2
    assert "NO POSTERIOR" in capsys.readouterr().out
    assert all("no posterior" in (tmp_path / name).read_text() for name in ("report.html", "figures/network.svg"))
    with pytest.raises(allopp.InputError, match="has none yet"):
        allopp.load_result(tmp_path).with_hypotheses("y & z")


def test_a_start_follows_the_earlier_result_and_not_the_distances(wheat):
    """The sequences are scrambled, a locus is gone, and a species is new."""
    posterior, rng = Posterior(wheat.idata), np.random.default_rng(1)
    loci, rows = {}, {("new", "new", "new", 2)}
    for locus in posterior.data.loci[1:]:
        bases = rng.permutation(locus.sequences).tolist()
        loci[locus.name] = {sample.sequence: own for sample, own in zip(locus.samples, bases, strict=True)}
        loci[locus.name]["new"] = "".join(rng.choice(list("ACGT"), locus.sites))
        rows |= {(*sample, posterior.data.species[sample.species]) for sample in locus.samples}
    data = allopp.load(loci, sorted(rows))
    model = choose_model(data, Settings(), allopp.Priors()).with_plan(data)
    earlier = earlier_draws(posterior, model.spec, data, "there")[0]
    start = draw_start(rng, model, data, model.plan.pack(data), earlier)

    names = [model.species[k] for k in model.spec.taxa.species_of_tip]
    last = topology(posterior.parent[posterior.shape[1] - 1], posterior.species_of_tips)
    assert topology(Network(*start.history).parent, names) == f"({last},new)"
    assert (start.genes.tip_of == earlier.tip_of)[earlier.tip_of >= 0].mean() > 0.9


def test_a_run_from_an_earlier_result_has_half_the_warm_up(demo, demo_folder):
    """In the median, since a short stage now and then looks like drift by chance."""
    options = {"start_from": demo_folder, "draws": 20, "progress": False, "predictive": False}
    sweeps = [allopp.run(DEMO, seed=seed, **options).to_dict()["sweeps"]["warmup"] for seed in (1, 2, 3)]
    assert 2 * np.median(sweeps) <= demo.to_dict()["sweeps"]["warmup"]
