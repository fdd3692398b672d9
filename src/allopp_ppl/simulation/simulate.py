"""Whole data sets, with the truth beside them."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from itertools import groupby
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import dendropy
import numpy as np

from allopp_ppl.claims.flows import ends_of
from allopp_ppl.data import limits
from allopp_ppl.data.dataset import Dataset, Locus, Sample, decode, encode
from allopp_ppl.data.table.cells import write_table
from allopp_ppl.errors import InputError, writing
from allopp_ppl.model.prior_draws import draw_rates
from allopp_ppl.options import Option, check_choice, check_number, described
from allopp_ppl.settings import HYBRIDIZATIONS, NETWORK_PRIOR, PRIORS, ROOT, SPECIES_MODEL, SUBSTITUTION
from allopp_ppl.simulation.genealogy import Genealogy, draw_genealogy
from allopp_ppl.simulation.history import TrueHistory
from allopp_ppl.simulation.networks import history_of, parse_flow
from allopp_ppl.simulation.reads import draw_consensus, draw_mosaics
from allopp_ppl.simulation.sequences import Evolution, draw_sequences, transitions_by
from allopp_ppl.simulation.strays import StrayRates, draw_pendants, draw_sources
from allopp_ppl.spec import STRAY_SITES, LocusModel, parse_locus_model
from allopp_ppl.trees.newick import quoted, topology, tree_labels, with_lengths

if TYPE_CHECKING:
    from allopp_ppl.model.priors import Priors


WHERE_USED = Option("its value, where the substitution model has it", "X")
STRAY_RATE = Option("plant strays of this kind", "RATE")
READS = ("phased", "mosaic", "contig", "consensus")
MISSING = Option("the share of the sequences to leave out", "SHARE")


@dataclass(frozen=True)
class Simulation:
    """A simulated data set, and in `truth` the history, gene trees, subgenomes and strays behind it."""

    data: Dataset
    truth: dict[str, Any]

    def write(self, out: str | PathLike[str]) -> None:
        """A folder that `allopp run` takes as it is."""
        out = Path(out)
        if out.exists() and (not out.is_dir() or any(out.iterdir())):
            raise InputError(f"{out}: it exists and is not empty. Choose another --out.")
        with writing(out):
            out.mkdir(parents=True, exist_ok=True)
            for locus in self.data.loci:
                rows = dict(zip((sample.sequence for sample in locus.samples), locus.sequences, strict=True))
                text = dendropy.DnaCharacterMatrix.from_dict(rows, case_sensitive_taxon_labels=True).as_string(
                    "fasta", wrap=False
                )
                (out / f"{locus.name}.fasta").write_text(text, encoding="utf-8")
            samples = sorted({sample for locus in self.data.loci for sample in locus.samples})
            write_table(
                out / "samples.tsv",
                [(*Sample._fields, "ploidy"), *((*s, self.data.species[s.species]) for s in samples)],
            )
            (out / "truth.json").write_text(json.dumps(self.truth, indent=1) + "\n")


@dataclass(frozen=True)
class Design:
    """What is sequenced."""

    individuals: int = 1
    missing: float = 0.0
    alleles: bool = False
    strays: StrayRates | None = None
    reads: str = "phased"
    switch_rate: float = 0.0
    missed_rate: float = 0.0


def _even_out_alleles(rng: np.random.Generator, history: TrueHistory, tip_of: dict[Sample, int]) -> None:
    """Alleles lost at random would leave the others in different subgenomes too often: the model has all maps alike."""
    for _, group in groupby(list(tip_of), lambda sample: sample[1:]):
        own = list(group)
        species = history.species.index(own[0].species)
        while np.bincount(chosen := rng.integers(history.taxa.subgenomes[species], size=len(own))).max() > 2:
            pass
        tip_of.update(zip(own, (history.taxa.first_tip[species] + chosen).tolist(), strict=True))


def draw_samples(rng: np.random.Generator, history: TrueHistory, design: Design) -> dict[Sample, int]:
    """The sequences of one locus and their tips. Their names say nothing about subgenomes."""
    tip_of = {}
    for species, first, count in zip(history.species, history.taxa.first_tip, history.taxa.subgenomes, strict=True):
        for number in range(1, design.individuals + 1):
            individual = f"{species}{'_' * species[-1].isdigit()}{number}"
            tips = rng.permutation(np.repeat(first + np.arange(count), 1 + (design.alleles and count > 1)))
            for copy, tip in zip("pqrstuvwxyzabcdefghijklmnoPQRS", tips.tolist(), strict=False):
                tip_of[Sample(f"{individual}_{copy}" if count > 1 else individual, individual, species)] = tip
    samples = sorted(tip_of, key=lambda sample: sample[::-1])
    chance = rng.random(len(tip_of))
    if design.reads != "phased":  # an individual is missing whole
        by_individual: dict[tuple[str, ...], float] = {}
        chance = np.array(
            [by_individual.setdefault(sample[1:], own) for sample, own in zip(samples, chance, strict=True)]
        )
    kept = chance >= min(design.missing, np.unique(chance)[-2:][0])  # a locus keeps at least two
    tip_of = {sample: tip_of[sample] for sample, keep in zip(samples, kept, strict=True) if keep}
    if design.alleles and design.missing and design.reads == "phased":
        _even_out_alleles(rng, history, tip_of)
    return tip_of


def as_letters(bases: np.ndarray) -> tuple[str, ...]:
    return decode(1 << bases)


def _as_read(rng: np.random.Generator, locus: Locus, design: Design) -> Locus:
    """An individual's only read has its name."""
    codes = encode(locus.sequences)
    found: dict[Sample, str] = {}
    for (species, individual), rows in locus.rows_by_individual.items():
        if design.reads == "consensus":
            reads = decode(draw_consensus(rng, codes[rows], design.missed_rate)[None])
        else:
            reads = decode(draw_mosaics(rng, codes[rows], design.switch_rate))
        samples = (
            [locus.samples[row] for row in rows]
            if design.reads == "mosaic"
            else [Sample(individual, individual, species)]
        )
        found.update(zip(samples, reads, strict=False))
    return Locus.of(locus.name, found)


def _gene_newick(genealogy: Genealogy, samples: Sequence[Sample]) -> str:
    parent = np.full(len(genealogy.height), len(genealogy.height) - 1)
    parent[genealogy.children] = np.arange(len(samples), len(parent))[:, None]
    return with_lengths(parent, genealogy.height, tree_labels([sample.sequence for sample in samples]))


def simulate_loci(
    rng: np.random.Generator,
    history: TrueHistory,
    design: Design,
    evolutions: Sequence[Evolution],
    sites: Sequence[int],
) -> Simulation:
    loci = []
    tips = history.tips
    network = history.network
    truth: dict[str, Any] = {
        "mul_tree": history.newick(),
        "topology": topology(history.parent, [quoted(history.species[index]) for index in history.taxa.species_of_tip]),
        "root_height": float(history.height[-1]),
        "hybridization_heights": [float(network.height[network.up[node]]) for node in network.hybridizations],
        "subgenome_of": {},
        "strays": {},
        "loci": {},
    }
    if network.rate is not None:
        truth["lineage_rates"] = dict(zip(tips, network.rate[: len(tips)].tolist(), strict=True))
    if network.flows:
        truth["flows"] = [
            dict(zip(("from", "to"), map(list, ends_of(history.taxa, history.species, network, each)), strict=True))
            | {"height": float(each.height), "share": float(each.share), "loci": []}
            for each in network.flows
        ]
    for number, (evolution, length) in enumerate(zip(evolutions, sites, strict=True), 1):
        name = f"locus{number:0{max(3, len(str(len(sites))))}}"
        tip_of = draw_samples(rng, history, design)
        if design.strays:
            tip_of, kinds = draw_sources(rng, history, list(tip_of), 1 + design.alleles, design.strays)
            truth["strays"] |= {name: {sample.sequence: kind for sample, kind in kinds.items()}} if kinds else {}
        sources = list(tip_of.values())
        genealogy = draw_genealogy(rng, history, sources)
        for bit, row in enumerate(truth.get("flows", ())):
            row["loci"] += [name] * bool(np.any(genealogy.taken >> bit & 1))
        pendant = draw_pendants(rng, history, sources)
        locus = Locus(name, tuple(tip_of), as_letters(draw_sequences(rng, genealogy, evolution, length, None, pendant)))
        if design.reads != "phased":
            truth.setdefault("haplotypes", {})[name] = {sample.sequence: bases for sample, bases, _ in locus.rows}
            locus = _as_read(rng, locus, design)
        loci.append(locus)
        truth["subgenome_of"][name] = {
            s.sequence: tips[tip] for s, tip in tip_of.items() if history.taxa.diploids <= tip < len(tips)
        }
        truth["loci"][name] = {"gene_tree": _gene_newick(genealogy, list(tip_of)), **asdict(evolution)}
    present = {sample.species for locus in loci for sample in locus.samples}
    ploidy = {
        name: history.ploidy.get(name, 2 * count)
        for name, count in sorted(zip(history.species, history.taxa.subgenomes, strict=True))
        if name in present
    }
    return Simulation(Dataset(ploidy, tuple(loci), alleles=design.alleles), truth)


def _evolution(
    model: LocusModel, kappa: float, gamma_shape: float, invariant_share: float, clock_sd: float
) -> Evolution:
    exchanges = {
        "jc": transitions_by(1),
        "tn93": transitions_by(kappa, 2 * kappa),
        "gtr": (1.5, kappa, 0.5, 0.8, 2 * kappa, 1),
    }
    evolution = Evolution(
        exchangeabilities=exchanges.get(model.substitution, transitions_by(kappa)),
        gamma_categories=model.gamma_categories,
        gamma_shape=gamma_shape,
        invariant_share=invariant_share * model.invariant_sites,
        clock_sd=clock_sd * model.has("clock_sd"),
    )
    return evolution if model.has("frequencies") else replace(evolution, frequencies=(0.25,) * 4)


@described()
def simulate(
    network: str | PathLike[str] = "A1",
    out: Annotated[str | PathLike[str] | None, Option("a new folder to write the data to", "DIR")] = None,
    *,
    loci: Annotated[int, Option("how many", "G")] = 3,
    individuals: Annotated[int, Option("of each species", "N")] = 1,
    sites: Annotated[int | tuple[int, int], Option("one length for all loci, or the least and the most", "N")] = 500,
    theta: Annotated[float, Option("the population size at every tip and rootward end", "X")] = 0.008,
    populations: Annotated[
        str, Option("linear is the model's, with 2θ at the foot of inner branches", choices=("linear", "constant"))
    ] = "linear",
    substitution: Annotated[str, SUBSTITUTION] = "hky",
    kappa: Annotated[float, WHERE_USED] = 3.0,
    gamma_shape: Annotated[float, WHERE_USED] = 0.5,
    invariant_share: Annotated[float, WHERE_USED] = 0.3,
    clock_sd: Annotated[float, WHERE_USED] = 0.5,
    lineage_sd: Annotated[float, Option("give each lineage a rate, with this spread of their logs", "X")] = 0.0,
    flow: Annotated[
        str | Sequence[str],
        Option("let a share of the genes of TO come from FROM", '"FROM > TO, HEIGHT, SHARE"', repeated=True),
    ] = (),
    missing: Annotated[float, MISSING] = 0.0,
    alleles: Annotated[bool, Option("two sequences from each subgenome of a polyploid")] = False,
    reads: Annotated[
        str, Option("what is reported of an individual's haplotypes; a contig is one read of a mosaic", choices=READS)
    ] = "phased",
    switch_rate: Annotated[
        float, Option("of a mosaic or contig, at each site; 1 makes a majority call", "RATE")
    ] = 0.002,
    missed_rate: Annotated[float, Option("of a consensus, for each base at a heterozygous site", "RATE")] = 0.0,
    ploidies: Annotated[Sequence[int], Option("of the species, for a draw from the prior", "N")] = (2, 2, 4),
    priors: Annotated["Priors | str | None", PRIORS] = None,
    seed: Annotated[
        int | None, Option("for the same data again; by default a random one, which is recorded", "N")
    ] = None,
    same_subgenome: Annotated[float, STRAY_RATE] = 0.0,
    other_species: Annotated[float, STRAY_RATE] = 0.0,
    paralogue: Annotated[float, STRAY_RATE] = 0.0,
    model: Annotated[str | None, SPECIES_MODEL] = None,
    network_prior: Annotated[str | None, NETWORK_PRIOR] = None,
    hybridizations: Annotated[int | str | None, HYBRIDIZATIONS] = None,
    root: Annotated[str | None, ROOT] = None,
    **settings: Any,
) -> Simulation:
    """Simulate a data set, with the truth beside it.

    `network` is a scenario from A1 to C3, (extended) Newick or a file of it, or "prior". The priors, the species model and
    any further `settings` of `run` are for a draw from the prior only.
    """
    # Check the options.
    asked = {"model": model, "network_prior": network_prior, "hybridizations": hybridizations, "root": root}
    settings |= {name: value for name, value in asked.items() if value is not None}
    strays = StrayRates(same_subgenome, other_species, paralogue)
    lengths = (sites, sites) if isinstance(sites, int) else tuple(sites)
    for name, value, high in (
        ("loci", loci, limits.LOCI),
        ("individuals", individuals, 300),
        *(("sites", x, 10**6) for x in lengths),
    ):
        check_number(name, value, 1, high)
    for name, number in (("theta", theta), ("kappa", kappa), ("gamma_shape", gamma_shape), ("clock_sd", clock_sd)):
        check_number(name, number, 0.01 if name == "gamma_shape" else 1e-9, 100, whole=False)
    for name, number in (("missing", missing), ("invariant_share", invariant_share), *strays._asdict().items()):
        check_number(name, number, 0, 0.99, whole=False)
    check_number("lineage_sd", lineage_sd, 0, 3, whole=False)
    check_number("switch_rate", switch_rate, 0, 1, whole=False)
    check_number("missed_rate", missed_rate, 0, 0.99, whole=False)
    check_choice("reads", reads, READS)
    check_choice("populations", populations, ("linear", "constant"))
    seed = int(np.random.default_rng().integers(2**31)) if seed is None else seed
    check_number("seed", seed, 0)
    rng = np.random.default_rng(seed)
    locus_model = parse_locus_model(substitution, LocusModel())

    # The true history and each locus's model of evolution.
    if network == "prior":
        from allopp_ppl.simulation.from_prior import draw_from_prior, named_species, prior_model

        history, evolutions, drawn = draw_from_prior(
            rng, prior_model(ploidies, loci, substitution, priors, {"strays": "off", **settings})
        )
        history = replace(history, ploidy=named_species(ploidies))
        strays = StrayRates(*(drawn.get(name, rate) for name, rate in zip(STRAY_SITES, strays, strict=True)))
    elif settings or priors is not None:
        raise InputError(
            f"{', '.join(settings) or 'priors'}: this belongs to a draw from the prior only. Leave it out."
        )
    else:
        history = replace(history_of(str(network), theta), constant=populations == "constant")
        drawn = {"theta": theta}
        evolutions = [_evolution(locus_model, kappa, gamma_shape, invariant_share, clock_sd)] * loci

    history.network.flows += tuple(parse_flow(text, history) for text in ([flow] if isinstance(flow, str) else flow))
    if lineage_sd:
        draw_rates(rng, history.network, lineage_sd)
        drawn["lineage_sd"] = lineage_sd

    # The loci, with lengths that are uniform on the log scale.
    drawn_sites = np.exp(rng.uniform(np.log(min(lengths)), np.log(max(lengths)), loci)).round().astype(int).tolist()
    design = Design(individuals, missing, alleles, strays if any(strays) else None, reads, switch_rate, missed_rate)
    simulation = simulate_loci(rng, history, design, evolutions, drawn_sites)
    simulation = replace(simulation, truth={"scenario": str(network), "seed": seed, **drawn, **simulation.truth})
    if out is not None:
        simulation.write(out)
    return simulation
