"""Exact draws of parameters, gene trees and sequences from the simulator, as states of the sampler."""

import jax
import numpy as np
import numpyro.distributions as dist

from allopp_ppl.data.dataset import Dataset, Locus
from allopp_ppl.data.packing import Packing, columns_of, pack
from allopp_ppl.model.priors import Priors
from allopp_ppl.sampler.starts.start import Start
from allopp_ppl.simulation.from_prior import draw_from_prior
from allopp_ppl.simulation.genealogy import draw_genealogy
from allopp_ppl.simulation.sequences import draw_sequences
from allopp_ppl.simulation.simulate import as_letters, draw_samples
from allopp_ppl.simulation.strays import StrayRates, draw_pendants, draw_sources
from allopp_ppl.spec import STRAY_SITES
from allopp_ppl.trees.gene_tree import GeneTree
from allopp_ppl.trees.species_tree import History

SITES = 32
with jax.enable_x64(True):
    STRAY_PRIORS = dict(
        zip(STRAY_SITES, (dist.Beta(2.0, 8.0), dist.Beta(2.0, 30.0), dist.Beta(2.0, 30.0)), strict=True)
    )


def moderate_priors(**more):
    """Heights and θ at which lineages neither always nor never sort, and sequences are far from saturated."""
    return Priors(
        eta=dist.LogNormal(-4.5, 0.6),
        lambda_=dist.LogNormal(3.0, 0.4),
        clock_rate=dist.LogNormal(0.0, 0.4),
        lineage_sd=dist.LogNormal(-1.0, 0.4),
        **STRAY_PRIORS,
        **more,
    )


def _locus_values(spec, evolutions):
    read = {
        "rate": lambda e: e.rate,
        "kappa": lambda e: e.exchangeabilities[1],
        "kappa_pyrimidine": lambda e: e.exchangeabilities[4],
        **{
            n: lambda e, n=n: getattr(e, n)
            for n in ("exchangeabilities", "frequencies", "gamma_shape", "invariant_share", "clock_sd")
        },
    }
    return {
        name: np.array([get(evolutions[i]) for i in spec.loci_with(name)])
        for name, get in read.items()
        if spec.uses(name)
    }


def capacity(model, design):
    taxa = model.spec.taxa
    return design.individuals * (taxa.tips + design.alleles * (taxa.tips - taxa.diploids))


def data_and_truth(rng, model, design, sites):
    spec, n = model.spec, capacity(model, design)
    truth, evolutions, hyper = draw_from_prior(rng, model)
    loci, trees = [], []
    for number, evolution in enumerate(evolutions):
        tip_of = draw_samples(rng, truth, design)
        if spec.strays:
            tip_of, _ = draw_sources(
                rng, truth, list(tip_of), 1 + design.alleles, StrayRates(*map(hyper.get, STRAY_SITES))
            )
        pendant = draw_pendants(rng, truth, list(tip_of.values()))
        size, deviates = len(tip_of), rng.normal(size=2 * n - 1)
        genealogy, slot = draw_genealogy(rng, truth, list(tip_of.values())), np.r_[:size, n : n + size - 1]
        loci.append(
            Locus(
                str(number),
                tuple(tip_of),
                as_letters(draw_sequences(rng, genealogy, evolution, sites, deviates[slot], pendant)),
            )
        )
        padding = 0, n - size
        children, height = (
            np.pad(slot[genealogy.children], (padding, (0, 0))),
            np.pad(genealogy.height[size:], padding, constant_values=1),
        )
        tips = np.pad(list(tip_of.values()), padding)
        trees.append(
            GeneTree(
                children,
                height,
                tips,
                deviates[: len(deviates) * spec.uses("clock_sd")],
                np.array(size),
                np.pad(pendant, padding)[: n * spec.strays],
            )
        )
    history = History(*(getattr(truth.network, field) for field in History._fields))
    values = {
        **{name: np.array(value) for name, value in hyper.items() if name != "zeta"},
        **_locus_values(spec, evolutions),
    }
    shape = len(loci), n * spec.strays
    suspects = rng.uniform(1, 3, shape), rng.integers(2, size=shape)
    start = Start(rng.integers(2**64, size=(), dtype=np.uint64), history, stack(trees), values, suspects)
    ploidy = {name: 2 * count for name, count in zip(model.species, spec.taxa.subgenomes, strict=True)}
    return Dataset(ploidy, tuple(loci)), start


def joint_draw(rng, model, design, ancestral=False):
    data, start = data_and_truth(rng, model, design, SITES)
    loci = pack(data, Packing(16, 2 * len(data.loci), capacity(model, design)))
    return loci._replace(columns=columns_of(data, capacity(model, design), 16) if ancestral else None), start


def stack(trees):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)
