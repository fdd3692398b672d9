"""Every move leaves the joint distribution of parameters and data unchanged, and would not with a wrong Hastings ratio.

Each replicate starts at an exact draw from the simulator, which shares no density with the sampler, and repeats one move.
A right move is reversible, so the change d in any statistic is symmetric about 0, and Σd/√Σd² exceeds z with probability
at most 2·exp(−z²/2), whatever the statistic's distribution.
"""

from collections import defaultdict
from dataclasses import replace
from functools import cache
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from joint_draws import joint_draw, moderate_priors, stack

from allopp_ppl.model.placement import place
from allopp_ppl.model.spec import parse_locus_model
from allopp_ppl.moves import state as metropolis
from allopp_ppl.moves.catalogue import MOVES
from allopp_ppl.moves.entries import in_use, relative_values, site_of_entry
from allopp_ppl.runs.compiled import compile_once
from allopp_ppl.sampler.schedule import schedule_of
from allopp_ppl.sampler.starts.start import begin
from allopp_ppl.sampler.sweep import sweep
from allopp_ppl.simulation.from_prior import prior_model
from allopp_ppl.simulation.simulate import Design
from allopp_ppl.trees.anchors import anchored, no_anchors, renewed
from allopp_ppl.trees.species_tree import arrange, free_values, spread

Z_LIMIT = 4.5
CASES = {  # ploidies, settings, a model for each locus, what is sequenced
    "nested": ([2, 2, 4, 6, 8], {"strays": "on"}, ["hky", "k80"], Design(1, 0.55, alleles=True)),
    "fixed": ([2, 6, 6, 8], {"hybridizations": 5}, ["hky", "jc"], Design(1, 0.2)),
    "network": ([2, 2, 2, 4, 4, 4], {"hybridizations": "infer", "root": "diploids"}, ["hky", "hky"], Design(1, 0.2)),
    "mul": ([2, 4, 6], {"model": "mul", "strays": "on"}, ["tn93+relaxed", "k80"], Design(1, 0.3, alleles=True)),
    "paper": ([2, 2, 4, 4], {}, ["gtr+g4+i", "jc", "hky+g2"], Design(2, 0.2)),
    "tiny": ([2, 2, 4], {"strays": "on"}, ["jc", "jc", "jc"], Design(1, 0.1)),  # one stray can halve a clock rate
}
ONLY = {"tiny": ["stray outgroup", "stray depth", "flip allele clade"]}  # the one case with strays and no alleles
WITH_ANCESTRAL_BASES = ("nested", "mul")
BY_PATH = ("nested", "paper")
HAS_HASTINGS_TERM = [
    "hmc",
    "exchange",
    "recoalesce in legs",
    "hybridization",
    "all heights",
    "height, give way",
    "height",
    "height, carry",
    "ridge, carry",
    "theta, carry",
    "slide, carry",
    "leap, redraw",
    "flip individual, redraw",
    "stray",
    "stray, carry",
    "stray, redraw",
    "stray outgroup",
    "stray depth",
    "rescale",
    "split or merge",
    "split or merge, carry",
    "split or merge, give way",
    "split and merge, carry",
    "birth or death",
]
# The quick suite leaves these to the long one: all their tests, or only the one without the Hastings term.
DEAREST = ("split or merge", "split or merge, give way", "split and merge, carry", "birth or death")
DEAR = (*DEAREST, "stray, redraw", "split or merge, carry")
QUICK, LONG, BLOCK = 1200, 6000, 300  # replicates


def turns_of(move, replicates):
    """Some moves seldom succeed, and a redraw tries many times in each turn."""
    if move.startswith(("split", "birth", "stray outgroup")):
        return 30
    return 3 if move == "stray, redraw" and replicates == QUICK else 10


@cache
def model_of(case):
    ploidies, settings, loci, design = CASES[case]
    model = prior_model(ploidies, len(loci), "hky", moderate_priors(), settings)
    models = tuple(parse_locus_model(text, model.spec.loci[0]) for text in loci)
    model = replace(model, spec=replace(model.spec, loci=models, alleles=design.alleles))
    return model.computed(
        one_kernel=True,
        anchored=True,
        tiny_trees=case == "tiny",
        glides=True,
        path_chunks=2 * (case in BY_PATH),
        large_trees=case in BY_PATH,
    )


def moves_of(case):
    return [name for name in ONLY.get(case, MOVES) if MOVES[name].applies(model_of(case))]


def statistics(model, state):
    taxa, genes, topology = model.spec.taxa, state.genes, state.topology
    history, logs, used, site = (
        spread(taxa, topology, state.sites),
        relative_values(taxa, state),
        in_use(taxa, state),
        site_of_entry(taxa),
    )
    to_first_diploid, sizes = history.height[topology.ancestor[0]], topology.above[: taxa.tips].sum(0)
    segment = place(model.segments(topology, state.sites), genes).segment
    rise = history.height[topology.up] - history.height
    in_leg = (segment >= taxa.nodes) | (topology.up[segment] >= taxa.nodes)
    return {
        **{
            name: jnp.where(used & (site == name), logs, 0.0).sum() / (used & (site == name)).sum()
            for name in set(site.tolist())
        },
        **{name: jnp.log(value.reshape(-1)[0]) for name, value in state.sites.items() if name not in site},
        "root": jnp.log(state.sites["node_height"][0]),
        "hybridizations near a bound": jnp.where(used & (site == "hybrid_height"), abs(logs), 0.0).sum(),
        "spread of thetas": jnp.where(used & np.char.startswith(site, "theta"), logs, 0.0).var(),
        "hybridizations": topology.hybridizations,
        "balance": sizes.sum(),
        "unsampled nodes": (~topology.sampled).sum(),
        "passages": (topology.up[taxa.nodes :] != np.arange(taxa.nodes, taxa.segments)).sum(),
        "ties": (topology.strands**2).sum(),
        "leg lengths": (history.height[topology.up] - history.height)[taxa.nodes :].sum()
        / state.sites["node_height"][0],
        "shortest branch": jnp.log(jnp.where(rise > 0, rise, 1.0).min()),
        "paralogues": (genes.tip_of == taxa.tips).sum(),
        "pendants": genes.pendant.sum(),
        "assignment's prior": state.log_assignment.sum(),
        "polyploid to diploid": jnp.log(to_first_diploid[-1] * to_first_diploid[-2]),
        "assignment": jnp.where(genes.real_sequence, to_first_diploid[genes.tip_of], 0.0).sum()
        / state.sites["node_height"][0],
        "shared tips": ((genes.tip_of[:, :, None] == genes.tip_of[:, None, :]) & genes.real_sequence[:, :, None]).sum(),
        "gene root": jnp.log(genes.root_height).sum(),
        "gene heights": jnp.where(genes.real, jnp.log(genes.height), 0.0).sum(),
        "coalescences in legs": (in_leg & genes.real).sum(),
        "cherries": ((genes.children < genes.capacity).all(2) & genes.real).sum(),
        "rates times lengths": (jnp.log(state.sites["rate"]) * jnp.log(genes.length[1:] / history.height.max())).sum(),
        "deviates": (genes.deviate**2).sum(),
        "prior": state.log_prior,
        "coalescent": state.log_coalescent.sum(),
        "likelihood": state.log_likelihood.sum(),
    }


@cache
def experiment(case, replicates):
    """Returns a function that yields each statistic's z for a move, over ever more of the replicates. It may replace the
    log Hastings ratio h by scale·h + bias."""
    model, design, rng = model_of(case), CASES[case][3], np.random.default_rng(1)
    blocks = [
        stack([joint_draw(rng, model, design, case in WITH_ANCESTRAL_BASES) for _ in range(BLOCK)])
        for _ in range(replicates // BLOCK)
    ]
    decide, entries = metropolis.decide, len(site_of_entry(model.spec.taxa))
    ridges = 0.3 * rng.normal(size=(entries, entries)) + 0.2
    ridges[:, 0] = 0  # a ridge leaves the root alone

    taxa = model.spec.taxa  # one draw's slots serve as the anchors of all
    anchors = jax.jit(lambda history: renewed(taxa, arrange(taxa, history)[0], no_anchors(taxa)))(
        jax.tree.map(lambda x: x[0], blocks[0][1].history)
    )

    def changes(draws, schedule, scale, bias):
        def altered(uniform, change, hastings):
            return decide(uniform, change, jnp.where(jnp.isfinite(hastings), scale * hastings + bias, hastings))

        def one(draw):
            chain = begin(model, *draw)
            state, history = chain.state, spread(taxa, chain.state.topology, chain.state.sites)
            topology = anchored(taxa, state.topology, anchors)
            state = state._replace(topology=topology, sites=state.sites | free_values(taxa, topology, history))
            chain = chain._replace(state=state)
            tuning = chain.tuning._replace(
                anchors=anchors,
                ridges=jnp.asarray(ridges),
                log_step_size=jnp.log(1.2),
                log_glide_step=jnp.log(0.8),
            )
            after = sweep(chain._replace(tuning=tuning), model, draw[0], schedule, 0)
            fresh = metropolis.evaluate(model, draw[0], *after.state[:3])
            stale = sum(jnp.abs(a - b).sum() for a, b in zip(fresh[3:], after.state[3:], strict=True))
            return (
                jax.tree.map(jnp.subtract, statistics(model, after.state), statistics(model, chain.state)),
                after.tally.accepted.sum(),
                stale,
            )

        with mock.patch.object(metropolis, "decide", altered):
            return jax.lax.map(one, draws)

    compiled = compile_once(changes, (blocks[0], schedule_of({}, 1, 1), np.ones(()), np.ones(())), None, jax.devices())

    def z_scores(move, scale=1.0, bias=0.0):
        schedule, sums, moved = schedule_of({move: turns_of(move, replicates)}, 2, 3), defaultdict(float), 0
        for block in blocks:
            with jax.enable_x64(True):
                differences, accepted, stale = jax.device_get(
                    compiled(block, schedule, np.array(scale), np.array(bias))
                )
            # Pruning by paths is in float32.
            assert stale.max() < (1e-3 if model.execution.path_chunks and MOVES[move].kernel.prunes else 1e-6), (
                "the densities that the state carries are not those of the state"
            )
            for name, d in differences.items():
                sums[name] += np.array([np.round(d, 9).sum(), (np.round(d, 9) ** 2.0).sum()])
            moved += (accepted > 0).sum()
            yield {name: float(total / squares**0.5) for name, (total, squares) in sums.items() if squares != 0}
        assert moved >= 40, "too few replicates moved to tell anything"

    return z_scores


def worst(scores):
    return np.abs([0.0, *scores.values()]).max()


def is_caught(z_scores):
    """A wrong ratio mostly shows in the first block. Twenty looks make a false alarm at most twenty times as likely."""
    return any(worst(scores) > Z_LIMIT for scores in z_scores)


def parameters(moves, long_only=()):
    sizes = [("nested", QUICK, []), *((case, LONG, [pytest.mark.long]) for case in CASES)]
    return [
        pytest.param(case, replicates, move, marks=[*marks, pytest.mark.xdist_group(case)])
        for case, replicates, marks in sizes
        for move in moves_of(case)
        if move in moves and (marks or move not in long_only)
    ]


@pytest.mark.parametrize(("case", "replicates", "move"), parameters(MOVES, DEAREST))
def test_move_keeps_the_distribution_unless_its_ratio_is_wrong(x64, case, replicates, move):
    z_scores = experiment(case, replicates)
    *_, scores = z_scores(move)
    assert worst(scores) < Z_LIMIT, scores
    # The error in energy of a trajectory in many dimensions is itself a few units.
    # A glide nearly keeps its energy, and `origin` is nearly a Gibbs step. So accepting them too often does little harm, but
    # leaving out their Hastings terms does.
    wrong = {"scale": 0.0} if move in ("glide", "origin") else {"bias": 6.0 if move == "hmc" else 3.0}
    assert is_caught(z_scores(move, **wrong))


@pytest.mark.parametrize(("case", "replicates", "move"), parameters(HAS_HASTINGS_TERM, DEAR))
def test_leaving_out_the_hastings_term_is_caught(x64, case, replicates, move):
    assert is_caught(experiment(case, replicates)(move, scale=0.0))


def test_nan_rejects_and_is_counted(x64):
    accepted, tally = metropolis.decide(jnp.full(3, 0.5), jnp.array([np.nan, np.inf, 1.0]), jnp.zeros(3))
    assert accepted.tolist() == [False, False, True]
    assert [float(count) for count in tally] == [3, 1, 2]
