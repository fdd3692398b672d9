"""Sums over phases, and draws from them, agree with plain enumeration."""

from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_mean
from joint_draws import data_and_truth, moderate_priors, with_unphased
from scipy import stats
from scipy.special import logsumexp

import allopp_ppl as allopp
from allopp_ppl.data.dataset import BASES_IN, encode
from allopp_ppl.data.packing import Packing, pack, reads_of
from allopp_ppl.model.likelihood import site_log_likelihoods
from allopp_ppl.model.phases import read_counts
from allopp_ppl.model.summed_phases import drawn_choices
from allopp_ppl.moves.phases.choices import draw_choice
from allopp_ppl.moves.state import State, evaluate
from allopp_ppl.simulation.from_prior import draw_from_prior, prior_model
from allopp_ppl.simulation.genealogy import draw_genealogy
from allopp_ppl.simulation.simulate import Design
from allopp_ppl.trees.species_tree import arrange, free_values

SITES, WIDTH = 7, 3  # three chunks, the last of them short


def test_a_sum_over_a_choice_and_its_draws_are_those_of_enumeration(x64):
    model = prior_model([2, 4, 6], 1, "jc", moderate_priors(), {})
    model, unphased = with_unphased(model, Design(), ("mosaic", "consensus"))
    data, start = data_and_truth(np.random.default_rng(1), model, Design(), SITES, unphased, WIDTH)
    loci = jax.device_put(pack(data, Packing(8, 4, 6))._replace(reads=reads_of(data, width=WIDTH)))
    topology, history = arrange(model.spec.taxa, jax.device_put(start.history))
    sites = start.guesses | free_values(model.spec.taxa, topology, history) | {"switch_rate": np.array([0.3])}
    state = jax.device_put(State(topology, sites, start.genes, {}, start.haplotypes))
    every = np.array(list(product([False, True], repeat=SITES)))
    chunked = np.pad(every, ((0, 0), (0, len(start.haplotypes) * WIDTH - SITES))).reshape(len(every), -1, 1, WIDTH)

    def of_reads(loci, haplotypes):
        terms = evaluate(model, loci, state._replace(haplotypes=haplotypes)).terms
        return terms["likelihood"].sum() + terms["reading"]

    @jax.jit
    def both_ways(key, uniforms):
        choice = draw_choice(key, model, loci, state, False)
        one_by_one = jax.lax.map(lambda takes: of_reads(loci, jnp.where(takes, *choice.haplotypes[::-1])), chunked)
        summed = loci._replace(choice=choice, read_counts=read_counts(model.shards, loci.reads, state.haplotypes))
        log_sites = site_log_likelihoods(model.spec, model.plan, summed, model.process(state.sites), state.genes)
        drawn = jax.vmap(lambda u: drawn_choices(u[:, :WIDTH], u[None, :, WIDTH], loci.reads, choice, log_sites))(
            uniforms
        )
        return one_by_one, of_reads(summed, None), drawn.reshape(len(uniforms), -1)[:, :SITES]

    rng = np.random.default_rng(2)
    for key in range(12):
        one_by_one, summed, drawn = jax.device_get(both_ways(np.uint64(key), rng.random((4000, 4, WIDTH + 1))))
        assert summed == pytest.approx(logsumexp(one_by_one), abs=1e-8)
        expected = len(drawn) * np.exp(one_by_one - summed)
        counts = np.bincount(drawn @ 2 ** np.arange(SITES)[::-1], minlength=len(every))
        tails = np.minimum(stats.poisson.cdf(counts, expected), stats.poisson.sf(counts - 1, expected))
        assert tails.min() > 1e-6


def plain_likelihoods(genealogy, codes):
    """Under Jukes and Cantor, for each column."""
    partials = [BASES_IN[row].astype(float) for row in codes]
    for children, top in zip(genealogy.children, genealogy.height[len(codes) :], strict=True):
        kept = np.exp(-4 / 3 * (top - genealogy.height[children]))
        left, right = (
            k * partials[c] + (1 - k) * partials[c].mean(1, keepdims=True) for k, c in zip(kept, children, strict=True)
        )
        partials.append(left * right)
    return partials[-1].mean(1)


def enumerated(genealogy, codes, reading, rate):
    """The chance of the reads of a and b, and of z's one read, over every pair of bases that z's haplotypes may have."""
    pairs = np.array(list(product([1, 2, 4, 8], repeat=2)))
    columns = np.vstack([np.repeat(codes[:2], 16, 1), np.tile(pairs.T, codes.shape[1])])
    chance = plain_likelihoods(genealogy, columns).reshape(-1, 16)
    if reading == "consensus":
        there, seen = (pairs[:, 0] | pairs[:, 1])[None, :], codes[2][:, None]
        one_missed = rate * (1 - rate) / (1 - rate**2)
        shown = np.where(
            there == seen,
            np.where(BASES_IN[there].sum(2) == 1, 1, 1 - 2 * one_missed),
            one_missed * (there & seen == seen),
        )
        return (chance * shown).sum(1).prod()
    belief = np.full(2, 0.5)
    for own, seen in zip(chance, codes[2], strict=True):
        belief = ((1 - rate) * belief + rate * belief.mean()) * (own @ (pairs == seen))
    return belief.sum()


@pytest.mark.long
@pytest.mark.parametrize(("reading", "read"), [("consensus", "MRYAAAAGGGCCCTTTSA"), ("mosaic", "AACAAAAGGGCCCTTTGT")])
def test_the_posterior_is_that_of_enumerating_every_phase(reading, read):
    """By importance sampling from the simulator's prior."""
    sequences = {"a": "AACAAAAGGGCCCTTTCA", "b": "CGTAAAAGGGCCCTTTCT", "z": read}
    data = allopp.load({"locus": sequences}, [(name, name, name, 4 if name == "z" else 2) for name in sequences])
    priors, rng, site = (
        moderate_priors(),
        np.random.default_rng(1),
        "missed_rate" if reading == "consensus" else "switch_rate",
    )
    model = with_unphased(prior_model([2, 2, 4], 1, "jc", priors, {}), Design(), (reading,))[0]
    rows = []
    for _ in range(8000):
        history, _, values = draw_from_prior(rng, model)
        genealogy, rate = draw_genealogy(rng, history, range(4)), values[site].item()
        weight = enumerated(genealogy, encode(tuple(sequences.values())), reading, rate)
        rows.append(
            [weight, *np.log([history.height[-1], genealogy.height[-1], rate]), history.parent[2] == history.parent[3]]
        )
    weight, *columns = np.transpose(rows)
    weight /= weight.sum()

    result = allopp.run(data, reads=reading, substitution="jc", priors=priors, draws=4000, seed=1, progress=False)
    posterior, parent = result.idata["posterior"], result.idata["trees"]["parent"].values
    drawn = [np.log(posterior[name].values).reshape(2, -1) for name in ("root_height", "gene_root_height", site)]
    for series, column in zip([*drawn, parent[..., 2] == parent[..., 3]], columns, strict=True):
        assert_mean(series, weight @ column, error=np.sqrt(weight**2 @ (column - weight @ column) ** 2))
