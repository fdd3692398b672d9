"""The mothers: the plastid's sampler keeps its prior, and finds mothers and strays in a stored history."""

from functools import partial
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import DEMO

import allopp_ppl as allopp
from allopp_ppl.data.dataset import Dataset, Locus, Sample
from allopp_ppl.data.packing import pack, packing_for, without_sequences
from allopp_ppl.moves import state as metropolis
from allopp_ppl.results.posterior import Posterior
from allopp_ppl.results.summaries.mothers import mothers
from allopp_ppl.sampler import plastid
from allopp_ppl.simulation.genealogy import linear_coalescent
from allopp_ppl.simulation.history import TrueHistory
from allopp_ppl.trees.gene_tree import GeneTree
from allopp_ppl.trees.segments import segments_of
from allopp_ppl.trees.species_tree import History, arrange

KINDS = {name: getattr(plastid, name) for name in ("REJOIN", "HEIGHT", "SCALE", "MOTHER", "STRAY")}
SAMPLES = tuple(Sample(f"{name}{k}", f"{name}{k}", name) for name in "abdht" for k in range(1 + (name in "at")))


@pytest.fixture(scope="module")
def changes(wheat):
    """Of some statistics over steps of one kind, from exact draws of the prior. Strays are made common."""
    posterior, rng, chance = Posterior(wheat.idata), np.random.default_rng(1), 0.3
    taxa, network, n = posterior.taxa, posterior.network(0), len(SAMPLES)
    true, legs = TrueHistory(posterior.species, taxa, network), plastid.legs_taken(taxa, network)
    data = Dataset(posterior.data.species, (Locus("plastid", SAMPLES, ("ACGT",) * n),))
    loci = without_sequences(pack(data, packing_for(data)))
    species = loci.species[0]

    def drawn():
        count = len(taxa.subgenomes)
        chosen = rng.integers(2, size=taxa.max_hybridizations)
        sources = np.where(rng.random(count + n) < chance, rng.integers(taxa.tips, size=count + n), plastid.HOME)
        maternal = np.flatnonzero(((legs < 0) | (legs == chosen)).all(1))
        tips = np.where(
            sources[count:] >= 0, sources[count:], np.where(sources[:count] >= 0, sources[:count], maternal)[species]
        )
        children, height, *_ = linear_coalescent(rng, true.stretches, true.parent, tips)
        tree = GeneTree(children, height[n:], tips, np.zeros(0), np.array(n), np.zeros(0))
        return plastid.Plastid(
            tree, rng.normal(*np.array([plastid.LOG_RATE_PRIOR, plastid.LOG_KAPPA_PRIOR]).T), chosen, sources
        )

    def statistics(state):
        tree = state.tree
        cherries = (tree.children < n).all(1).sum()
        of_sources = (state.sources >= 0).sum(), state.mothers.sum(), tree.tip_of.sum()
        return jnp.stack([jnp.log(tree.height).sum(), jnp.log(tree.height[-1]), cherries, *state.logs, *of_sources])

    decide, offers = metropolis.decide, rng.dirichlet(np.ones(taxa.tips), len(taxa.subgenomes) + n)

    @jax.jit
    def changed(loci, states, kind, scale):
        history = History(
            *map(
                jnp.asarray,
                (network.up.astype(int), network.lineage.astype(int), network.height, network.theta, network.theta_tip),
            )
        )
        given = plastid.Given(segments_of(taxa, *arrange(taxa, history)), legs, jnp.full(4, 0.25), jnp.asarray(offers))

        def of_chain(key, state):
            after, _ = plastid.advance(taxa, loci, given, key, state, jnp.full(30, kind), chance)
            return statistics(after) - statistics(state)

        def altered(uniform, change, hastings):
            return decide(uniform, change, jnp.where(jnp.isfinite(hastings), scale * hastings, hastings))

        with mock.patch.object(metropolis, "decide", altered):
            return jax.vmap(of_chain)(jnp.arange(len(states.logs), dtype=jnp.uint64), states)

    return partial(changed, loci, jax.tree.map(lambda *leaves: np.stack(leaves), *(drawn() for _ in range(2000))))


@pytest.mark.parametrize("kind", KINDS)
def test_each_move_keeps_the_prior_unless_its_hastings_term_is_left_out(x64, changes, kind):
    def worst(scale):
        change = np.round(changes(KINDS[kind], scale), 9)
        assert (change != 0).any(1).mean() > 0.3
        return np.abs(change.sum(0) / np.maximum((change**2).sum(0) ** 0.5, 1e-9)).max()

    assert worst(1.0) < 4.5 < worst(0.0)


def plastid_like(rng, nearest):
    """a and b are sisters, and d is further off. Each polyploid's sequences come from the one that is `nearest` to it."""

    def mutated(bases, share):
        return np.where(rng.random(len(bases)) < share, rng.choice(list("ACGT"), len(bases)), bases)

    root = rng.choice(list("ACGT"), 3000)
    sisters = mutated(root, 0.004)
    stems = {"a": mutated(sisters, 0.008), "b": mutated(sisters, 0.008), "d": mutated(root, 0.012)}
    own = {name: mutated(stems[nearest.get(name, name)], 0.004) for name in "abdht"}
    return Locus("plastid", SAMPLES, tuple("".join(mutated(own[sample.species], 0.0003)) for sample in SAMPLES))


@pytest.mark.long
def test_mothers_are_found_and_a_captured_plastid_is_a_stray(wheat):
    """t = a × b, and h = t × d."""
    posterior, rng = Posterior(wheat.idata), np.random.default_rng(1)
    found = mothers(posterior, plastid_like(rng, {"t": "b", "h": "d"}), 0.5, 1)
    assert {name: rows[0]["lineage"] for name, rows in found["mothers"].items()} == {"t": ["b"], "h": ["d"]}
    assert all(rows[0]["probability"] > 0.9 for rows in found["mothers"].values())
    assert not [row for row in found["strays"] if row["probability"] > 0.5]

    found = mothers(posterior, plastid_like(rng, {"t": "d", "h": "d"}), 0.5, 1)
    assert {(row["species"], *row["nearest"]) for row in found["strays"] if row["probability"] > 0.5} == {("t", "d")}
    assert found["mothers"]["t"][0]["probability"] < 0.8


def test_a_plastid_is_set_apart_from_the_loci():
    data = allopp.demo_data()
    loci = {
        x.name: {sample.sequence: bases for sample, bases in zip(x.samples, x.sequences, strict=True)}
        for x in data.loci
    }
    single = {name: bases for name, bases in loci["locus001"].items() if not name.endswith("q")}
    read = allopp.load(
        loci | {"cp1": single, "cp2": dict(list(single.items())[1:])}, DEMO / "samples.tsv", plastid="cp*"
    )
    assert read.loci == data.loci and read.plastid.sites == 2 * data.loci[0].sites
    assert read.plastid.sequences[0].endswith("?" * data.loci[0].sites)
    with pytest.raises(allopp.InputError, match="several sequences"):
        allopp.load(DEMO, plastid="locus001")
    with pytest.raises(allopp.InputError, match="--model net"):
        allopp.run(read, model="mul")
