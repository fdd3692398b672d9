"""Decide how each individual's sequences are read, and give the loci a row for each haplotype behind them (see docs/reads.md)."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from allopp_ppl.data.dataset import CONSENSUS, MOSAIC, ONE_ALLELE, PHASED, UNREAD, Dataset, Individual, Locus, Sample
from allopp_ppl.data.reads.heterozygosity import variation
from allopp_ppl.data.reads.switches import phase_switches
from allopp_ppl.thresholds import READING_LOCI

MOSTLY = 0.6  # of an individual's loci
FEWEST_CODES = 0.001  # a site; a base caller's doubts are rarer
FEWEST_SWITCHES = 0.1  # at a locus; strays take in a rarer chimera


def _are_whole(data: Dataset, individuals: list[Individual]) -> set[Individual]:
    """The polyploids whose one sequence at a locus is seen to keep to one subgenome."""
    from allopp_ppl.data.reads.panel import Panel  # which needs SciPy, and that is slow to import

    panel = Panel(data)
    sites = np.mean([locus.sites for locus in data.loci])
    rng = np.random.default_rng(0)
    rates = [panel.paint(panel.reads_of(who)[0], panel.parents(rng, who, False)).switch_rate for who in individuals]
    return {who for who, rate in zip(individuals, rates, strict=True) if rate * sites / 2 < FEWEST_SWITCHES}


def suspected_readings(data: Dataset) -> dict[Individual, str]:
    """What the sequences suggest. Where they cannot tell a contig from a whole copy it is a mosaic, whose rate may then be 0."""
    switching = {row["species"][0] for row in phase_switches(data)}
    readings = {}
    lone = []
    for who, own in variation(data).items():
        is_single = own.single >= MOSTLY
        readings[who] = MOSAIC if who[0] in switching else PHASED
        if is_single and own.codes >= FEWEST_CODES:
            readings[who] = CONSENSUS
        elif is_single and data.subgenomes[who[0]] > 1:
            lone.append(who)
    return readings | dict.fromkeys(set(lone) - _are_whole(data, lone) if lone else (), MOSAIC)


def chosen_readings(data: Dataset, asked: str) -> dict[Individual, str]:
    """The table's word goes before the flag's."""
    if asked == "auto" and len(data.loci) >= READING_LOCI:
        readings = suspected_readings(data)
    else:
        readings = dict.fromkeys(data.individuals, PHASED if asked == "auto" else asked)
    return {who: data.stated_reads.get(who, reading) for who, reading in readings.items()}


def _with_haplotypes(data: Dataset, locus: Locus, readings: Mapping[Individual, str]) -> Locus:
    rows: list[tuple[Sample, str, str]] = []
    taken = {sample.sequence for sample in locus.samples}
    for who, own in locus.rows_by_individual.items():
        haplotypes = max(
            data.subgenomes[who[0]] * min(1 + data.alleles, data.species[who[0]] // data.subgenomes[who[0]]), len(own)
        )
        reading = readings.get(who, PHASED)
        # Several sequences are no consensus, and a lone haplotype has no phase.
        if reading == CONSENSUS and len(own) > 1:
            reading = PHASED
        if haplotypes == 1:
            reading = ONE_ALLELE if reading == CONSENSUS else PHASED
        rows += [(locus.samples[k], locus.sequences[k], reading) for k in own]
        first = locus.samples[own[0]]
        for number in range(len(own), haplotypes * (reading != PHASED)):
            name = f"{first.sequence}_haplotype{number + 1}"
            while name in taken:
                name += "_"
            rows.append((first._replace(sequence=name), "N" * locus.sites, UNREAD))
    return Locus.with_readings(locus.name, rows)


def with_haplotypes(data: Dataset, readings: Mapping[Individual, str]) -> Dataset:
    """An unphased individual's reads are its first rows, and blank rows make up the number of its haplotypes."""
    if set(readings.values()) <= {PHASED}:
        return data
    return replace(data, loci=tuple(_with_haplotypes(data, locus, readings) for locus in data.loci))


def second_alleles(data: Dataset, sequences: int) -> Float[np.ndarray, "locus sequence"]:
    """The substitutions that each row has of its own because it stands for both alleles of a subgenome.

    A consensus shows the second allele's changes too. They are taken to be half the heterozygosity of the median diploid, in
    proportion to the locus's share of variable sites. Without them a polyploid would seem fast, and the root would come loose."""
    diploids = [own.heterozygosity for who, own in variation(as_read(data)).items() if data.subgenomes[who[0]] == 1]
    length = np.median(diploids) / 2 if diploids and not data.alleles else 0.0
    variable = np.array([(locus.variable_sites + 1) / locus.sites for locus in data.loci])
    lengths = np.zeros((len(data.loci), sequences))
    for own, locus, speed in zip(lengths, data.loci, variable / variable.mean(), strict=True):
        for rows in locus.rows_by_individual.values():
            own[rows] = length * speed * (locus.rows[rows[0]][2] == CONSENSUS)
    return lengths


def as_read(data: Dataset) -> Dataset:
    """The inverse of `with_haplotypes`."""
    if not data.readings:
        return data
    loci = (
        Locus.of(locus.name, {sample: bases for sample, bases, reading in locus.rows if reading != UNREAD})
        for locus in data.loci
    )
    return replace(data, loci=tuple(loci))
