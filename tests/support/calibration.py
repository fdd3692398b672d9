"""Simulation-based calibration: draw from the prior, simulate, infer from the data alone, and rank the truth."""

from functools import cache, partial
from itertools import combinations

import jax
import numpy as np
import numpyro.distributions as dist
from helpers import ROOT
from joint_draws import READ_PRIORS, capacity, data_and_truth, with_unphased
from scipy.stats import binom

from allopp_ppl.data.packing import Packing
from allopp_ppl.model.priors import Priors
from allopp_ppl.runs.convergence import scalars
from allopp_ppl.runs.engine import Engine
from allopp_ppl.sampler.draws import draw_of
from allopp_ppl.settings import Settings
from allopp_ppl.simulation.from_prior import prior_model
from allopp_ppl.simulation.simulate import Design
from allopp_ppl.spec import STRAY_SITES
from allopp_ppl.trees.newick import topology

REPLICATES, LOCI, SITES = 120, 3, 150
WARMUP, RANKED, THIN = 120, 15, 24
RESULTS = ROOT / ".pytest_cache" / "calibration"
CASES = {  # ploidies, settings, what is sequenced
    "birth-death": ([2, 2, 4, 4], {"network_prior": "birth-death"}, Design(1, 0.2)),
    "events": ([2, 2, 4], {"network_prior": "events", "hybridizations": 1}, Design(2, 0.2)),
    "inferred": ([2, 2, 4, 4], {"network_prior": "events", "hybridizations": "infer"}, Design(1, 0.2)),
    "hexaploid": ([2, 2, 6], {"model": "mul"}, Design(1, 0.2)),
    "nested": ([2, 2, 4, 6], {"strays": "on"}, Design(1, 0.2)),
    "lineage rates": ([2, 2, 2, 4, 4], {"lineage_rates": "on", "outgroup": "a"}, Design(1, 0.2)),
    "consensus": ([2, 2, 4], {"network_prior": "events"}, Design(2)),
    "mosaic": ([2, 2, 4], {"network_prior": "events"}, Design(2)),
    "flows": ([2, 2, 2, 4], {"gene_flow": "infer"}, Design(1, 0.2)),
}
READINGS = {"consensus": ("consensus",) * 2, "mosaic": ("mosaic",) * 2}
# Sweeps to a draw, where a history has many more topologies to visit, or where changes that no read shows come and go slowly.
STRIDE = {"nested": 2, "consensus": 3}
BURN_IN = {"consensus": 3 * WARMUP}  # a start has next to no missed bases, and this prior has a fifth
with jax.enable_x64(True):  # about one stray in each data set
    STRAY_PRIORS = dict(
        zip(STRAY_SITES, (dist.Beta(2.0, 18.0), dist.Beta(2.0, 80.0), dist.Beta(2.0, 80.0)), strict=True)
    )
STATISTICS_IN_ALL = 10 + 10 + 11 + 9 + 14 + 14 + 11 + 11 + 12
BINS = np.array([0.0, 0.1, 0.3, 0.5, 0.7, 0.9])


def _statistics(draws, tips):
    series = scalars(draws)
    chosen = {
        "root height": series["root_height"],
        "youngest node": draws["height"][..., tips:].min(-1),
        "tree length": series["mul_tree_length"],
        "ζ": series["zeta"],
        "η": series["eta"],
        "λ": series["lambda"],
        "kappa": draws["site:kappa"][..., 0],
        "clock rate": draws["site:rate"][..., 0],
        "log likelihood": series["likelihood"],
    }
    if "hybridizations" in series:
        chosen["oldest hybridization"] = draws["origin_height"].max(-1)
        if "hybridization_height" not in series:
            chosen["hybridizations"] = series["hybridizations"]
    if "lineage_sd" in series:
        chosen["spread of rates"] = series["lineage_sd"]
        chosen["rate of a diploid"] = draws["segment_rate"][..., 1]
        chosen["rate of a polyploid"] = draws["segment_rate"][..., tips - 1]
    if "flows" in series:
        chosen["flows"] = series["flows"]
        chosen["sum of the shares"] = np.nansum(draws["flow_share"], -1)
    if "site:switch_rate" in draws:
        chosen["switch rate"] = draws["site:switch_rate"][..., 0]
    rates = (name for name in (*STRAY_SITES, "missed_rate") if f"site:{name}" in draws)
    return chosen | {name.replace("_", " "): draws[f"site:{name}"] for name in rates}


def _topologies(model, draws, truth):
    """The probability of each sampled topology, and whether it is true."""
    labels = [model.species[index] for index in model.spec.taxa.species_of_tip]
    parents, inverse = np.unique(draws["parent"], axis=0, return_inverse=True)
    sampled = np.array([topology(parent, labels) for parent in parents])[inverse]
    true = topology(truth["parent"], labels)
    return [(float((sampled == each).mean()), each == true) for each in sorted({*sampled.tolist(), true})]


def _assignments(data, draws, truth):
    """The same for two loci's sequences of one polyploid being in one subgenome, which is free of the subgenomes' names."""
    copies = [
        (sample.species, number, place)
        for number, locus in enumerate(data.loci)
        for place, sample in enumerate(locus.samples)
        if data.species[sample.species] > 2
    ]
    return [
        tuple(float(np.mean(each["tip_of"][..., *a[1:]] == each["tip_of"][..., *b[1:]])) for each in (draws, truth))
        for a, b in combinations(copies, 2)
        if a[0] == b[0] and a[1] != b[1]
    ]


def _strays(model, loci, draws, truth):
    """The same for each sequence's being a paralogue, from another species, or in one subgenome with a fellow."""

    def kinds(tip_of):
        home = np.append(model.spec.taxa.species_of_tip, -1)[tip_of] == loci.species
        fellows = (tip_of[..., None] == tip_of[..., None, :]) & (
            loci.individual[:, :, None] == loci.individual[:, None, :]
        )
        paralogue = tip_of == model.spec.taxa.tips
        return np.stack([paralogue, ~home & ~paralogue, home & (fellows.sum(-1) > 1)], -1)[..., loci.individual >= 0, :]

    return list(
        zip(kinds(draws["tip_of"]).mean(0).ravel().tolist(), kinds(truth["tip_of"]).ravel().tolist(), strict=True)
    )


def calibrate(case, fault=""):
    """`fault` names whatever the caller has broken, so that the broken sampler is cached apart from the real one."""
    ploidies, flags, design = CASES[case]
    priors = Priors(
        eta=dist.LogNormal(-5.5, 0.6),
        lambda_=dist.LogNormal(3.5, 0.5),
        clock_rate=dist.LogNormal(0, 0.5),
        **STRAY_PRIORS,
        **READ_PRIORS,
    )
    model, settings = prior_model(ploidies, LOCI, "hky", priors, flags), Settings(**flags)
    model, unphased = with_unphased(model, design, READINGS.get(case, ()))
    packing, rows = Packing(32, LOCI * -(-SITES // 32), capacity(model, design)), []
    describe = jax.jit(partial(draw_of, model))
    for replicate in range(REPLICATES):
        rng = np.random.default_rng([list(CASES).index(case), replicate])
        data, true_start = data_and_truth(rng, model, design, SITES, unphased)
        engine = Engine(model, data, settings, packing=packing, many_loci=case == "events")
        with jax.enable_x64(True):
            truth = jax.device_get(describe(engine.begin(true_start)))
        chains = engine.start(int(rng.integers(2**31)), 1)
        engine._description += fault
        engine.prepare(chains)
        chains, blocks = engine.advance(chains, WARMUP, 1, BURN_IN.get(case, WARMUP))[0], []
        for _ in range(RANKED):
            chains, block = engine.advance(chains, WARMUP, THIN, STRIDE.get(case, 1))
            blocks.append(block)
        draws = {name: np.concatenate([block[name][0] for block in blocks]) for name in truth}

        ranks, true = {}, _statistics(truth, model.spec.taxa.tips)
        for name, series in _statistics(draws, model.spec.taxa.tips).items():
            thinned = series[THIN - 1 :: THIN]
            ranks[name] = int((thinned < true[name]).sum() + rng.integers((thinned == true[name]).sum() + 1))
        claims = {"topologies": _topologies(model, draws, truth)}
        claims |= {} if unphased else {"assignments": _assignments(data, draws, truth)}  # haplotypes have no names
        claims |= {"strays": _strays(model, engine.loci, draws, truth)} if model.spec.strays else {}
        rows.append({"ranks": ranks, **claims})
    return rows


def cumulative_counts(rows):
    """For each statistic, how many replicates have a rank of at most 0, 1, ..."""
    ranks = {name: [row["ranks"][name] for row in rows] for name in rows[0]["ranks"]}
    return {name: np.bincount(each, minlength=RANKED + 1).cumsum()[:-1] for name, each in ranks.items()}


@cache
def band():
    """Bounds that all cumulative counts of all statistics keep to with probability 0.99 (Bonferroni over the statistics)."""
    expected, rng = np.arange(1, RANKED + 1) / (RANKED + 1), np.random.default_rng(0)
    counts = rng.multinomial(REPLICATES, np.full(RANKED + 1, expected[0]), 500_000).cumsum(1)[:, :-1]
    every = np.arange(REPLICATES + 1)[:, None]
    tails = np.minimum(binom.cdf(every, REPLICATES, expected), binom.sf(every - 1, REPLICATES, expected))
    inside = tails >= np.quantile(tails[counts, np.arange(RANKED)].min(1), 0.01 / STATISTICS_IN_ALL)
    return inside.argmax(0), REPLICATES - inside[::-1].argmax(0)


def outside_band(rows):
    low, high = band()
    return [name for name, counts in cumulative_counts(rows).items() if ((counts < low) | (counts > high)).any()]


def reliability(rows, kind):
    """For each bin of probability: the mean probability, the share that is true, and the standard error of their
    difference. Claims of one replicate are dependent, so the error comes from the replicates' sums. That estimate collapses
    in a bin that happens to have no surprise, so the claims' own binomial variance is its floor."""
    sums = np.zeros((len(rows), len(BINS), 4))
    for total, row in zip(sums, rows, strict=True):
        for probability, true in row[kind]:
            total[np.digitize(probability, BINS) - 1] += 1, probability, true, probability * (1 - probability)
    sums = sums[:, sums[:, :, 0].any(0)]
    count, claimed, true, binomial = sums.sum(0).T
    variance = np.maximum(((sums[..., 2] - sums[..., 1]) ** 2).sum(0), binomial)
    return claimed / count, true / count, np.sqrt(variance) / count
