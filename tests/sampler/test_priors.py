"""Without data, a run returns the prior."""

import re
from collections import Counter
from itertools import combinations

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from helpers import DATA, NETWORK_PRIORS, assert_mean, data_with
from joint_draws import STRAY_PRIORS
from scipy import integrate, special, stats

import allopp_ppl as allopp
from allopp_ppl.configuration.choice import choose_model
from allopp_ppl.configuration.priors_file import priors_from_toml
from allopp_ppl.results.posterior import Posterior
from allopp_ppl.results.summaries.frequencies import classify
from allopp_ppl.runs.convergence import scalars
from allopp_ppl.runs.driver import Driver
from allopp_ppl.runs.engine import Engine
from allopp_ppl.runs.progress import Progress
from allopp_ppl.settings import Settings

long = pytest.mark.long


def prior_run(data, draws=3000, **settings):
    return allopp.run(data, prior_only=True, draws=draws, seed=1, progress=False, **settings)


def kinds(result, networks=False):
    """Each draw's topology, with the axes chain and draw."""
    posterior = Posterior(result.idata)
    texts, kind = classify(posterior, networks)
    return np.array(texts)[kind].reshape(posterior.shape)


def assert_scenarios(result, chances):
    parent, twin = (result.idata["trees"][name].values for name in ("parent", "twin"))
    tied = twin != np.arange(twin.shape[-1])
    legs = tied & ~np.take_along_axis(tied, parent, -1)
    one, other = np.moveaxis(np.sort(parent[legs].reshape(*parent.shape[:2], 2)), -1, 0)
    nested = np.take_along_axis(parent, one[..., None], -1)[..., 0] == other
    for name, holds, chance in zip("ABC", (~nested & (one != other), nested, one == other), chances, strict=True):
        assert_mean(holds, chance, f"scenario {name}")


@pytest.mark.parametrize(
    ("folder", "prior", "chances"),
    [
        pytest.param(None, "birth-death", [1 / 3] * 3, marks=long),
        pytest.param("A1_3x1", "birth-death", [1 / 3] * 3, marks=long),
        pytest.param("A1_3x1", "events", [0.4, 0.4, 0.2], marks=long),
    ],
)
def test_scenarios_and_hyperpriors(folder, prior, chances):
    result = prior_run(DATA / folder if folder else allopp.demo_data(), network_prior=prior)
    assert_scenarios(result, chances)
    for name, mean, sd in (("eta", -6, 1.5), ("lambda", 4.6, 2)):
        logs = np.log(result.idata["posterior"][name])
        assert_mean(logs, mean, name)
        assert_mean((logs - mean) ** 2, sd**2, name)


@long
@pytest.mark.parametrize(
    ("priors", "chances"),
    [("beast", [0.371, 0.406, 0.223]), (allopp.Priors(hybridizations=[2, 3, 5]), [0.2, 0.3, 0.5])],
)
def test_number_of_hybridizations(priors, chances):
    # Under BEAST's priors the number takes about 70 sweeps for an effective draw.
    result = prior_run(DATA / "B3_3x1", 6000, network_prior="events", hybridizations="infer", priors=priors)
    np.testing.assert_allclose(result.hybridizations()["prior"], chances, atol=5e-4)
    for number, chance in enumerate(chances, 1):
        assert_mean(result.idata["posterior"]["hybridizations"] == number, chance, f"{number} hybridizations")


@long
def test_an_umbrella_leaves_the_number_its_prior_unless_the_weights_are_not_undone():
    data, settings = data_with({"a": 1, "y": 2, "z": 2}, loci=2), Settings(prior_only=True)
    engine = Engine(
        choose_model(data, settings, allopp.Priors(hybridizations=[0.2, 0.8])), data, settings, many_loci=True
    )
    chains = engine.start(1, 2)
    engine.prepare(chains)
    chains, _ = engine.advance(chains, 140, 1, 140)

    def has_one_origin(weights):
        umbrella, rows = chains[0].tuning.umbrella._replace(log_weight=np.log([1.0, *weights])), []
        weighted = [chain._replace(tuning=chain.tuning._replace(umbrella=umbrella)) for chain in chains]
        for _ in range(50):
            weighted, draws = engine.advance(weighted, 140, 32, 1)
            rows.append(np.isfinite(draws["site:hybrid_height"]).sum(-1) == 1)
        return np.concatenate(rows, 1)

    assert_mean(has_one_origin([4.0, 1.0]), 0.2, "one origin")
    with pytest.raises(AssertionError, match="expected"):  # the same ratio, but no coin can undo a weight below 1
        assert_mean(has_one_origin([1.0, 0.25]), 0.2, "one origin")


@long
def test_a_run_stopped_in_warm_up_shows_the_number_without_its_umbrella(tmp_path):
    data, settings = data_with({"a": 1, "y": 2, "z": 2}, loci=2), Settings(prior_only=True, warmup=10**6, seed=1)
    model = choose_model(data, settings, allopp.Priors(hybridizations=[0.08, 0.92]))
    driver = Driver(Engine(model, data, settings, many_loci=True), settings, tmp_path, Progress(False))
    driver.position.thin = 1
    while driver.sweeps < 2000:
        driver._step(32)
    shown, drawn = (scalars(draws)["hybridizations"] == 1 for draws in (driver.kept_draws(), driver.draws.read()))
    assert_mean(shown, 0.08, "one origin")
    with pytest.raises(AssertionError, match="expected"):
        assert_mean(drawn, 0.08, "one origin")


def ranked_networks(lineages, waiting):
    """Every order of events that leads to a root with a diploid on both sides, as that network's topology."""
    if len(lineages) == 1 and not waiting:
        yield lineages[0]
    if waiting:
        yield from ranked_networks([*lineages, "{z}", "{z}"], False)
    for i, j in combinations(range(len(lineages)), 2):
        rest = [each for k, each in enumerate(lineages) if k not in (i, j)]
        if rest or all(set(lineages[k]) & set("abc") for k in (i, j)):
            yield from ranked_networks([*rest, f"({','.join(sorted([lineages[i], lineages[j]]))})"], waiting)


@long
def test_every_network_of_three_diploids_has_its_exact_probability():
    """The heights are independent and alike, so all orders of events are equally likely."""
    counts = Counter(ranked_networks(list("abc"), True))
    drawn = kinds(
        prior_run(allopp.simulate("prior", ploidies=(2, 2, 2, 4), loci=1, seed=1).data, 8000, root="diploids"), True
    )
    assert set(drawn.ravel()) == set(counts)
    for network, count in counts.items():
        assert_mean(drawn == network, count / counts.total(), network)


@long
def test_all_assignments_of_a_hexaploid_are_alike():
    data = allopp.simulate("prior", ploidies=(2, 6), model="mul", loci=2, seed=1).data
    tip_of = prior_run(data, model="mul").idata["trees"]["tip_of"]
    for locus in data.loci:
        first, second, _ = (tip_of.sel(sequence=f"{locus.name}/z1_{copy}").values for copy in "pqr")
        pairs = np.unique(10 * first + second)
        assert len(pairs) == 6
        for pair in pairs:
            assert_mean(10 * first + second == pair, 1 / 6, f"assignment {pair}")


@long
def test_a_custom_prior_on_each_kind_of_site_comes_back():
    def clock_rate():
        return dist.LogNormal(numpyro.sample("mean_log_rate", dist.Normal(0.5, 0.3)), 0.4)

    priors = allopp.Priors(
        eta=dist.Gamma(5.0, 1000.0),
        lambda_=dist.Uniform(20.0, 80.0),
        clock_rate=clock_rate,
        kappa=dist.Gamma(6.0, 2.0),
        frequencies=dist.Dirichlet(np.array([4.0, 1, 2, 3])),
        exchangeabilities=dist.Dirichlet(np.array([1.0, 4, 1, 1, 2, 1])),
        gamma_shape=dist.Gamma(3.0, 2.0),
        invariant_share=dist.Beta(2.0, 6.0),
        clock_sd=dist.Gamma(4.0, 10.0),
        tip_shape=7,
        rootward_shape=3,
        hybrid_shape=2,
        scenarios=[0.1, 0.3, 0.6],
    )
    models = {"locus001": "gtr+g4+i", "locus002": "hky+relaxed"}
    result = prior_run(DATA / "A1_3x1", priors=priors, locus_models=models)
    draws, trees = result.idata["posterior"], result.idata["trees"]
    log_eta = np.log(draws["eta"].values)
    assert_scenarios(result, [0.1, 0.3, 0.6])
    for name, series, mean in [
        ("eta", draws["eta"], 0.005),
        ("lambda", draws["lambda"], 50),
        ("mean log rate", draws["mean_log_rate"], 0.5),
        ("rate", (np.log(draws["rate"][..., 1]) - 0.5) ** 2, 0.3**2 + 0.4**2),
        ("kappa", draws["kappa"][..., 0], 3),
        ("frequency of A", draws["frequencies"][..., 1, 0], 0.4),
        ("exchange of A and G", draws["exchangeabilities"][..., 0, 1], 0.4),
        ("gamma shape", draws["gamma_shape"][..., 0], 1.5),
        ("invariant share", draws["invariant_share"][..., 0], 0.25),
        ("clock sd", draws["clock_sd"][..., 0], 0.4),
        ("branch deviate", trees["branch_deviate"][..., 1, 0] ** 2, 1),
        ("tip", np.log(draws["theta_tip"][..., 0]) - log_eta, special.digamma(7)),
        ("rootward", np.log(trees["theta_rootward"][..., 0]) - log_eta, special.digamma(3)),
        ("hybrid", np.log(draws["theta_hybrid"][..., 0]) - log_eta, special.digamma(2)),
    ]:
        assert_mean(series, mean, name)


@long
def test_a_calibration_moves_the_root_as_integration_says():
    text = '[root_height]\ndistribution = "LogNormal"\nloc = -2\nscale = 0.7\n[lambda]\ndistribution = "Uniform"\nlow = 50\nhigh = 150'
    draws = prior_run(DATA / "A1_3x1", priors=priors_from_toml(text, "text")).idata["posterior"]
    rate, root = np.linspace(50, 150, 201)[:, None], np.geomspace(1e-4, 2, 4001)
    u = np.exp(-rate * root)
    density = integrate.simpson(rate * u**2 / (1 - 0.8 * u) ** 3, axis=0) * stats.lognorm(0.7, 0, np.exp(-2)).pdf(root)
    for statistic in (np.log, lambda height: height > 0.02):
        expected = integrate.simpson(density * statistic(root), root) / integrate.simpson(density, root)
        assert_mean(statistic(draws["root_height"].values), expected, "root")


@long
@pytest.mark.parametrize("case", NETWORK_PRIORS, ids=lambda case: f"{''.join(case['subgenomes'])}-{case['root']}")
def test_networks_of_any_ploidy_have_their_enumerated_probabilities(case):
    settings = {"root": case["root"], "hybridizations": "infer", "network_prior": "events"}
    result = prior_run(data_with(case["subgenomes"]), 6000, **settings)  # rare counts are skewed until they are large
    drawn, numbers = kinds(result), result.idata["posterior"]["hybridizations"]
    if (listed := sum(case["topologies"].values())) < 0.999:  # only the 40 most probable are listed
        assert_mean(np.isin(drawn, list(case["topologies"])), listed, "all listed topologies")
    else:
        assert set(drawn.ravel()) <= set(case["topologies"])
    for number, chance in case["hybridizations"].items():
        if chance < 1:
            assert_mean(numbers == int(number), chance, f"{number} hybridizations")
    rare = [topology for topology, chance in case["topologies"].items() if chance < 0.01]
    groups = [[topology] for topology in case["topologies"].keys() - rare] + [rare[k::8] for k in range(8)]
    for group in filter(None, groups):
        assert_mean(np.isin(drawn, group), sum(map(case["topologies"].get, group)), group[0])


@long
def test_strays_come_back_at_their_prior_rates():
    result = prior_run(data_with({"a": 1, "b": 1, "z": 2}, loci=2), priors=allopp.Priors(**STRAY_PRIORS), strays="on")
    for name, prior in STRAY_PRIORS.items():
        assert_mean(result.idata["posterior"][name], float(prior.mean), name)
    same, other, paralogue = (float(prior.mean) for prior in STRAY_PRIORS.values())
    a, z0, z1 = (result.idata["trees"]["tip_of"].sel(sequence=f"locus1/{x}").values for x in ("a0_0", "z0_0", "z0_1"))
    assert_mean(a == 4, paralogue, "a paralogue")
    assert_mean((a > 0) & (a < 4), (1 - paralogue) * other, "another species")
    both_at_home = np.prod([float(1 - p.mean) ** 2 + float(p.variance) for p in list(STRAY_PRIORS.values())[1:]])
    assert_mean((z0 == z1) & np.isin(z0, (2, 3)), both_at_home * same, "the same subgenome")


def test_a_stuck_chain_cannot_pass_on_its_wide_error():
    with pytest.raises(AssertionError, match="ESS"):
        assert_mean(np.repeat([[0.0, 1.0], [1.0, 0.0]], 500, 1), 0.5)


@long
def test_under_constraints_every_network_keeps_its_share_and_the_lineage_rates_their_prior():
    counts = Counter(network for network in ranked_networks(list("abc"), True) if network.endswith(",c)"))
    priors = allopp.Priors(lineage_sd=dist.Gamma(8.0, 20.0))
    data = data_with({"a": 1, "b": 1, "c": 1, "z": 2})
    result = prior_run(data, 4000, outgroup="c", lineage_rates="on", priors=priors)
    drawn = kinds(result, True)
    assert set(drawn.ravel()) == set(counts)
    for network, count in counts.items():
        assert_mean(drawn == network, count / counts.total(), network)
    draws = result.idata["posterior"]
    assert_mean(draws["lineage_sd"], 0.4, "the spread")
    contrast = np.log(draws["lineage_rate"].sel(species="a") / draws["lineage_rate"].sel(species="z"))
    assert_mean((contrast / draws["lineage_sd"]) ** 2, 2, "two lineages' rates")


@long
def test_the_stated_prior_on_the_number_of_hybridizations_survives_constraints():
    data = data_with({"a": 1, "b": 1, "c": 1, "o": 1, "p": 1, "y": 2, "z": 2})
    priors = allopp.Priors(hybridizations=[0.35, 0.65])
    result = prior_run(data, outgroup=["o", "p"], clade="a,b", hybridizations="infer", priors=priors)
    assert_mean(result.idata["posterior"]["hybridizations"] == 1, 0.35, "one origin")
    assert all(re.search(r",o\),p\)$|,p\),o\)$|,\(o,p\)\)$", text) for text in result.topologies()["topology"])
