"""Exact draws of parameters, gene trees and sequences from the simulator, as states of the sampler."""

from dataclasses import replace

import jax
import numpy as np
import numpyro.distributions as dist

from allopp_ppl.data.dataset import ANY_BASE, CONSENSUS, UNREAD, Dataset, Locus, decode, encode
from allopp_ppl.data.packing import NO_READ, Packing, columns_of, in_chunks, pack, reads_of
from allopp_ppl.model.priors import Priors
from allopp_ppl.sampler.starts.start import Start
from allopp_ppl.simulation.from_prior import draw_from_prior
from allopp_ppl.simulation.genealogy import draw_genealogy
from allopp_ppl.simulation.reads import draw_consensus, draw_paths
from allopp_ppl.simulation.sequences import draw_sequences
from allopp_ppl.simulation.simulate import as_letters, draw_samples
from allopp_ppl.simulation.strays import StrayRates, draw_pendants, draw_sources
from allopp_ppl.spec import STRAY_SITES
from allopp_ppl.thresholds import MOST_FLOWS
from allopp_ppl.trees.gene_tree import GeneTree
from allopp_ppl.trees.species_tree import History

SITES = 32
with jax.enable_x64(True):
    STRAY_PRIORS = dict(
        zip(STRAY_SITES, (dist.Beta(2.0, 8.0), dist.Beta(2.0, 30.0), dist.Beta(2.0, 30.0)), strict=True)
    )
    READ_PRIORS = {"switch_rate": dist.Beta(1.0, 9.0), "missed_rate": dist.Beta(2.0, 8.0)}


def moderate_priors(**more):
    """Heights and θ at which lineages neither always nor never sort, and sequences are far from saturated."""
    return Priors(
        eta=dist.LogNormal(-4.5, 0.6),
        lambda_=dist.LogNormal(3.0, 0.4),
        clock_rate=dist.LogNormal(0.0, 0.4),
        lineage_sd=dist.LogNormal(-1.0, 0.4),
        **STRAY_PRIORS,
        **READ_PRIORS,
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


def _routed(truth, sources, taken, slots):
    """`tip_of` and `route`."""
    tip_of, bits = np.array(sources), np.zeros(len(sources), int)
    for number, flow in sorted(enumerate(truth.network.flows), key=lambda each: each[1].height):
        takes = np.broadcast_to(taken >> number & 1, len(sources))
        tip_of, bits = np.where(takes, flow.donor, tip_of), bits | takes << slots[number]
    return tip_of, np.where(bits > 0, np.array(sources) << MOST_FLOWS | bits, 0)


def _flow_sites(rng, truth, slots):
    rows = np.tile([-1.0, -1.0, 0.5, 0.5], (len(slots), 1))
    for slot, flow in zip(slots, truth.network.flows, strict=False):
        rows[slot] = *flow[:2], flow.height / truth.height[-1], rng.choice([flow.share, 1 - flow.share])
    return {"flow_ends": rows[:, :2], "flow_height": rows[:, 2], "flow_share": rows[:, 3]}


def with_unphased(model, design, readings):
    """The model in which the last individuals have these readings, and which they are."""
    names = [(name, f"{name}{k + 1}") for name in model.species for k in range(design.individuals)]
    unphased = dict(zip(sorted(names[::-1][: len(readings)]), sorted(readings, reverse=True), strict=True))
    mosaics = sum(reading != CONSENSUS for reading in readings)
    return replace(model, spec=replace(model.spec, mosaics=mosaics, consensuses=len(readings) - mosaics)), unphased


def _as_read(rng, locus, unphased, values):
    """The locus with reads in its rows, and the haplotypes as a state holds them."""
    rows, held = list(locus.rows), encode(locus.sequences)
    for number, (who, reading) in enumerate(unphased.items()):
        if not (own := locus.rows_of(who)):
            continue
        if reading == CONSENSUS:
            reads = draw_consensus(rng, held[own], values["missed_rate"])[None]
            if len(own) > 3:  # the code for all four bases is N, which says nothing
                held[np.ix_(own, reads[0] == ANY_BASE)] = ANY_BASE
        else:
            paths = draw_paths(rng, len(own), locus.sites, values["switch_rate"][number])[
                : rng.integers(1, len(own) + 1)
            ]
            reads = np.take_along_axis(held[own], paths, 0)
            held[own] = NO_READ << 4 | ANY_BASE
            held[np.array(own)[paths], np.arange(locus.sites)] = reads | np.arange(len(reads))[:, None] << 4
        for k, row in enumerate(own):
            rows[row] = (
                rows[row][0],
                *((decode(reads)[k], reading) if k < len(reads) else ("N" * locus.sites, UNREAD)),
            )
    return Locus.with_readings(locus.name, rows), held


def data_and_truth(rng, model, design, sites, unphased=None, width=128):
    spec, n = model.spec, capacity(model, design)
    truth, evolutions, hyper = draw_from_prior(rng, model)
    loci, trees, slots = [], [], rng.permutation(spec.flows) if spec.flows else ()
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
        tips, route = np.pad(_routed(truth, list(tip_of.values()), genealogy.taken, slots), ((0, 0), padding))
        trees.append(
            GeneTree(
                children,
                height,
                tips,
                deviates[: len(deviates) * spec.uses("clock_sd")],
                np.array(size),
                np.pad(pendant, padding)[: n * spec.strays],
                route=route if spec.flows else None,
            )
        )
    history = History(*(getattr(truth.network, field) for field in History._fields))
    values = {
        **{name: np.array(value) for name, value in hyper.items() if name != "zeta"},
        **_locus_values(spec, evolutions),
        **(_flow_sites(rng, truth, slots) if spec.flows else {}),
    }
    shape = len(loci), n * spec.strays
    suspects = rng.uniform(1, 3, shape), rng.integers(2, size=shape)
    start = Start(rng.integers(2**64, size=(), dtype=np.uint64), history, stack(trees), values, suspects)
    ploidy = {name: 2 * count for name, count in zip(model.species, spec.taxa.subgenomes, strict=True)}
    if not unphased:
        return Dataset(ploidy, tuple(loci)), start
    loci, held = zip(*(_as_read(rng, locus, unphased, values) for locus in loci), strict=True)
    data = Dataset(ploidy, loci)
    vars(data)["unphased"] = unphased  # though one may be missing from every locus
    return data, start._replace(haplotypes=in_chunks(held, n, width).codes)


def joint_draw(rng, model, design, ancestral=False, unphased=None):
    data, start = data_and_truth(rng, model, design, SITES, unphased, 16)
    loci = pack(data, Packing(16, 2 * len(data.loci), capacity(model, design)))
    if unphased:
        loci = loci._replace(reads=reads_of(data, max(model.spec.taxa.subgenomes) * (1 + design.alleles), 16))
    return loci._replace(columns=columns_of(data, capacity(model, design), 16) if ancestral else None), start


def stack(trees):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)
