"""The coalescent with flows agrees with a plain twin, with msprime, and with an exact posterior."""

from dataclasses import replace
from math import comb, log

import jax
import msprime
import numpy as np
import pytest
from helpers import assert_mean, data_with
from joint_draws import joint_draw, moderate_priors, stack
from scipy import integrate, stats

import allopp_ppl as allopp
from allopp_ppl.model.placement import with_depths
from allopp_ppl.sampler.starts.start import begin
from allopp_ppl.simulation.from_prior import prior_model
from allopp_ppl.simulation.genealogy import draw_genealogy
from allopp_ppl.simulation.history import TrueHistory
from allopp_ppl.simulation.networks import history_of, parse_flow
from allopp_ppl.simulation.simulate import Design
from allopp_ppl.thresholds import MOST_FLOWS
from allopp_ppl.trees.network import Flow, Network


def plain_twin(history, flows, tree):
    """Event by event: the log density, and the tree's length in substitutions. `flows` are by slot."""
    n, size = len(tree.tip_of), int(tree.size)
    where = {k: int(tree.route[k] >> MOST_FLOWS if tree.route[k] else tree.tip_of[k]) for k in range(size)}
    route = dict(enumerate(tree.route.tolist()))
    events = [(height, "join", j) for j, height in enumerate(tree.height[: size - 1])]
    events += [(flow.height, "flow", slot) for slot, flow in flows.items()]
    events += [(history.height[node], "split", node) for node in range(history.taxa.tips, history.taxa.nodes)]

    def theta(node, height):
        (own,) = history.stretches[node]
        return own.theta_bottom + (own.theta_top - own.theta_bottom) * (height - own.bottom) / (own.top - own.bottom)

    total = length = now = 0.0
    for height, kind, index in sorted(events):
        for node in set(where.values()):
            count = list(where.values()).count(node)
            total -= comb(count, 2) * integrate.quad(lambda t, node=node: 1 / theta(node, t), now, height)[0]
            length += (len(where) > 1) * count * history.stretches[node][0].rate * (height - now)
        now = height
        if kind == "split":
            where = {k: index if history.parent[node] == index else node for k, node in where.items()}
        elif kind == "join":
            left, right = (where.pop(child) for child in tree.children[index])
            assert left == right
            where[n + index], route[n + index] = left, route[tree.children[index, 0]]
            total -= log(theta(left, height))
        else:
            donor, receiver = (history.network.segment_at(tip, height) for tip in flows[index][:2])
            for k in [k for k, node in where.items() if node == receiver]:
                takes = route[k] >> index & 1
                total += log(flows[index].share if takes else 1 - flows[index].share)
                where[k] = donor if takes else receiver
    return total, length


def test_the_density_and_the_branch_lengths_are_those_of_a_plain_twin(x64):
    model = prior_model([2] * 4, 1, "jc", moderate_priors(), {"model": "mul", "gene_flow": 3, "lineage_rates": "on"})
    rng = np.random.default_rng(1)
    draws = [joint_draw(rng, model, Design(3, 0.2)) for _ in range(40)]

    def ours(draw):
        state = begin(model, *draw).state
        segments = model.segments(state.topology, state.sites)
        genes = with_depths(segments, state.genes, model.place(segments, state.genes).segment)
        return state.terms["coalescent"] + state.terms["flow_ways"], genes.length

    found = jax.jit(lambda draws: jax.lax.map(ours, draws))(stack(draws))
    for (_, start), *values in zip(draws, *found, strict=True):
        history = TrueHistory(list(model.species), model.spec.taxa, Network(*start.history))
        rows = zip(*(start.guesses[name] for name in ("flow_ends", "flow_height", "flow_share")), strict=True)
        flows = {k: Flow(*map(int, ends), h * history.height[-1], min(x, 1 - x)) for k, (ends, h, x) in enumerate(rows)}
        assert np.ravel(values) == pytest.approx(plain_twin(history, flows, jax.tree.map(lambda x: x[0], start.genes)))
    routes = np.concatenate([start.genes.route.ravel() for _, start in draws]) & 7
    assert set(routes.tolist()) >= {0, 1, 2, 4} and (routes & (routes - 1)).any()


def test_the_simulators_flows_are_msprimes():
    history = replace(history_of("((a:0.02,b:0.02):0.02,c:0.04);", 0.01), constant=True)
    history.network.flows = (parse_flow("c > b, 0.005, 0.3", history), parse_flow("a > c, 0.03, 0.4", history))
    demography = msprime.Demography()
    for name in ("a", "b", "c", "ab", "abc"):
        demography.add_population(name=name, initial_size=0.01)
    demography.add_mass_migration(0.005, source="b", dest="c", proportion=0.3)
    demography.add_population_split(0.02, derived=["a", "b"], ancestral="ab")
    demography.add_mass_migration(0.03, source="c", dest="ab", proportion=0.4)
    demography.add_population_split(0.04, derived=["ab", "c"], ancestral="abc")
    replicates = msprime.sim_ancestry(
        {"a": 1, "b": 2, "c": 1}, demography=demography, ploidy=1, num_replicates=2000, random_seed=1
    )
    theirs = np.array([each.tables.nodes.time[4:] for each in replicates])
    rng = np.random.default_rng(1)
    ours = np.array([draw_genealogy(rng, history, [0, 1, 1, 2]).height[4:] for _ in range(2000)])
    assert stats.ks_2samp(ours, theirs).pvalue.min() > 1e-3


@pytest.mark.long
def test_the_prior_on_flows_comes_back():
    priors = allopp.Priors(flows=[2, 5, 3])
    result = allopp.run(
        data_with({"a": 1, "b": 1, "c": 1, "z": 2}, 2),
        priors=priors,
        prior_only=True,
        draws=4000,
        seed=1,
        progress=False,
    )
    for number, chance in enumerate([0.2, 0.5, 0.3]):
        assert_mean(result.idata["posterior"]["flows"] == number, chance, f"{number} flows")
    shares = result.idata["trees"]["flow_share"].values
    assert_mean(np.nansum(shares, 2), 1.1 * 0.25, "the sum of the shares")


@pytest.mark.long
def test_the_posterior_of_a_share_is_the_exact_one():
    """The populations are so small, and the branches so long, that each locus shows whether it took the flow."""
    network = "(((a:0.03,b:0.03):0.04,c:0.07):0.03,d:0.1);"
    simulation = allopp.simulate(network, loci=20, sites=1000, theta=0.0005, flow="c > b, 0.005, 0.3", seed=1)
    (truth,) = simulation.truth["flows"]
    result = allopp.run(
        simulation.data, model="mul", gene_flow=1, lineage_rates="off", target_ess=400, seed=1, progress=False
    )
    flow = result.to_dict()["flows"][0]
    assert (flow["from"], flow["to"], flow["loci"]) == (["c"], ["b"], truth["loci"]) and flow["probability"] > 0.99
    exact = stats.beta(len(truth["loci"]) + 1, 21 - len(truth["loci"]))
    shares = result.idata["trees"]["flow_share"].values[..., 0]
    for power in (1, 2):
        assert_mean(shares**power, exact.expect(lambda x, power=power: x**power, ub=0.5, conditional=True))
