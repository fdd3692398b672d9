"""A checked data set."""

import hashlib
import zlib
from dataclasses import dataclass, field
from functools import cached_property
from html import escape
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int, UInt8

from allopp_ppl.errors import listing
from allopp_ppl.trees.taxa import subgenomes_for

LETTERS = "?ACMGRSVTWYHKDBN"  # a letter's place is its set of bases: bits 0 to 3 stand for A, C, G, T
ANY_BASE = 15
_CODE = np.full(256, ANY_BASE, np.uint8)
_CODE[[ord(letter) for letter in LETTERS[1:]]] = np.arange(1, 16)
BASES_IN = (np.arange(16)[:, None] >> np.arange(4)[None, :]) & 1 == 1  # of each code

# How a sequence is read. An unread row stands for a haplotype beyond the number of its individual's sequences. Of a
# diploid's consensus one allele is analysed, unless both are asked for.
PHASED = "phased"
MOSAIC = "mosaic"
CONSENSUS = "consensus"
UNREAD = "unread"
ONE_ALLELE = "one allele"
WHOLE = (PHASED, ONE_ALLELE)  # rows that are haplotypes as they stand
READINGS = (PHASED, MOSAIC, CONSENSUS)

Individual = tuple[str, str]  # its species and its name


def encode(sequences: tuple[str, ...]) -> UInt8[np.ndarray, "sequence site"]:
    return _CODE[np.frombuffer("".join(sequences).encode("ascii"), np.uint8)].reshape(len(sequences), -1)


def decode(codes: Int[np.ndarray, "sequence site"]) -> tuple[str, ...]:
    return tuple(row.tobytes().decode() for row in np.frombuffer(LETTERS.encode(), np.uint8)[codes])


class Sample(NamedTuple):
    sequence: str
    individual: str
    species: str


@dataclass(frozen=True)
class Locus:
    name: str
    samples: tuple[Sample, ...]
    sequences: tuple[str, ...] = field(repr=False)  # upper case IUPAC letters, '-' and '?'
    readings: tuple[str, ...] = field(default=(), repr=False)  # of each row, once some stand for haplotypes

    @classmethod
    def of(cls, name: str, sequences: dict[Sample, str]) -> "Locus":
        """In the order of the species, and then of the individuals."""
        order = sorted(sequences, key=lambda sample: sample[::-1])
        return cls(name, tuple(order), tuple(sequences[sample] for sample in order))

    @classmethod
    def with_readings(cls, name: str, rows: list[tuple[Sample, str, str]]) -> "Locus":
        samples, sequences, readings = zip(*rows, strict=True)
        return cls(name, samples, sequences, () if set(readings) == {PHASED} else readings)

    @cached_property
    def rows(self) -> list[tuple[Sample, str, str]]:
        """Each one's sample, bases and reading."""
        return list(zip(self.samples, self.sequences, self.readings or [PHASED] * len(self.samples), strict=True))

    @cached_property
    def rows_by_individual(self) -> dict[Individual, list[int]]:
        found: dict[Individual, list[int]] = {}
        for row, sample in enumerate(self.samples):
            found.setdefault((sample.species, sample.individual), []).append(row)
        return found

    def rows_of(self, who: Individual) -> list[int]:
        return self.rows_by_individual.get(who, [])

    @property
    def sites(self) -> int:
        return len(self.sequences[0])

    def codes(self) -> UInt8[np.ndarray, "sequence site"]:
        """One allele takes either base of a heterozygous site, by a lot that its name fixes. Were the code a doubt, the tip would
        be the two alleles' ancestor, and its branch too short."""
        codes = encode(self.sequences)
        for row in (row for row, reading in enumerate(self.readings) if reading == ONE_ALLELE):
            lot = np.random.default_rng(zlib.crc32(f"{self.name}/{self.samples[row].sequence}".encode())).random(
                self.sites
            )
            rest = codes[row] & (codes[row] - 1)
            codes[row] = np.where(
                BASES_IN[codes[row]].sum(1) == 2, np.where(lot < 0.5, rest, codes[row] ^ rest), codes[row]
            )
        return codes

    @cached_property
    def _compressed(self) -> tuple[np.ndarray, np.ndarray]:
        columns = np.ascontiguousarray(self.codes().T)
        distinct, weights = np.unique(columns.view(f"V{columns.shape[1]}")[:, 0], return_counts=True)
        return distinct.view(np.uint8).reshape(len(distinct), -1).T, weights

    @property
    def patterns(self) -> UInt8[np.ndarray, "sequence pattern"]:
        return self._compressed[0]

    @property
    def weights(self) -> Int[np.ndarray, " pattern"]:
        return self._compressed[1]

    @property
    def variable_sites(self) -> int:
        return int(self.weights[np.bitwise_and.reduce(self.patterns, 0) == 0].sum())

    def differences(self) -> tuple[np.ndarray, np.ndarray]:
        """For each pair of sequences, the sites at which they differ, and those at which both have a single base."""
        bases = [(self.patterns == 1 << base).astype(float) for base in range(4)]
        known = np.sum(bases, 0)
        compared = (known * self.weights) @ known.T
        return compared - sum((base * self.weights) @ base.T for base in bases), compared


@dataclass(frozen=True, repr=False)
class Dataset:
    """Alignments matched with their samples. Make one with `allopp_ppl.load`."""

    species: dict[str, int]  # the ploidy of each
    loci: tuple[Locus, ...]  # by name
    notes: tuple[str, ...] = ()  # what was left out or assumed in reading
    alleles: bool = False  # whether a subgenome may hold two sequences of one individual
    stated_subgenomes: dict[str, int] = field(default_factory=dict)  # where the table overrides what the ploidy implies
    warnings: tuple[str, ...] = ()  # what reading found doubtful
    plastid: Locus | None = None  # with one sequence for each individual; it is not among the `loci`
    split: dict[str, list[str]] = field(
        default_factory=dict
    )  # the species whose individuals count as species, with their names
    stated_reads: dict[Individual, str] = field(default_factory=dict)  # by the table

    @property
    def subgenomes(self) -> dict[str, int]:
        """How many each species has. One with a single subgenome counts as a diploid."""
        return {
            name: self.stated_subgenomes.get(name) or subgenomes_for(ploidy) for name, ploidy in self.species.items()
        }

    @cached_property
    def individuals(self) -> list[tuple[str, str]]:
        """Pairs of species and individual."""
        return sorted({(sample.species, sample.individual) for locus in self.loci for sample in locus.samples})

    @cached_property
    def readings(self) -> dict[Individual, str]:
        """Of the individuals that are not taken for phased."""
        lone = {
            x[:0:-1]
            for locus in self.loci
            for x, own in zip(locus.samples, locus.readings, strict=False)
            if own == ONE_ALLELE
        }
        return self.unphased | dict.fromkeys(sorted(lone), CONSENSUS)

    @cached_property
    def unphased(self) -> dict[Individual, str]:
        """The reading of each individual whose rows stand for haplotypes that are to be inferred, the mosaics first."""
        found = {
            (sample.species, sample.individual): reading
            for locus in self.loci
            for sample, reading in zip(locus.samples, locus.readings, strict=False)
            if reading in (MOSAIC, CONSENSUS)
        }
        return dict(sorted(found.items(), key=lambda item: (item[1] != MOSAIC, item[0])))

    def to_dict(self) -> dict[str, Any]:
        """What `allopp check --json` prints."""

        def by_individual(locus: Locus) -> dict[str, list[str]]:
            copies: dict[str, list[str]] = {}
            for sample, bases in zip(locus.samples, locus.sequences, strict=True):
                who = f"{sample.species}/{sample.individual}"
                copies.setdefault(who, []).append(bases.replace("-", "N").replace("?", "N"))
            return {who: sorted(copies[who]) for who in sorted(copies)}

        stated = {"subgenomes": self.stated_subgenomes} if self.stated_subgenomes else {}
        loci = {locus.name: by_individual(locus) for locus in self.loci}
        plastid = {"plastid": by_individual(self.plastid)} if self.plastid else {}
        return {"species": dict(sorted(self.species.items())), **stated, "loci": loci, **plastid}

    def fingerprints(self) -> dict[str, str]:
        """A digest of each locus, by which a resumed run tells what has changed."""
        return {
            locus.name: hashlib.sha256(repr(([tuple(s) for s in locus.samples], locus.sequences)).encode()).hexdigest()[
                :16
            ]
            for locus in self.loci
        }

    def overview(self) -> list[list[Any]]:
        """A table of the loci, with its header."""
        rows = [
            [x.name, len(x.samples), x.sites, x.variable_sites, len({s.species for s in x.samples})] for x in self.loci
        ]
        return [["locus", "sequences", "sites", "variable sites", "species"], *rows]

    def __repr__(self) -> str:
        species = listing([f"{name} ({ploidy}x)" for name, ploidy in sorted(self.species.items())], 60)
        sequences = sum(len(locus.samples) for locus in self.loci)
        plastid = f" and a plastid of {self.plastid.sites} sites" if self.plastid else ""
        return f"{len(self.loci)} loci{plastid}, {sequences} sequences, {len(self.individuals)} individuals. Species: {species}."

    def _repr_html_(self) -> str:
        rows = self.overview()
        shown = "".join(
            "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in row) + "</tr>"
            for tag, row in zip(["th", *["td"] * 20], rows, strict=False)
        )
        notes = [*([f"... and {len(rows) - 21} more loci."] if len(rows) > 21 else []), *self.notes]
        return f"<p>{escape(repr(self))}</p><table>{shown}</table>" + "".join(f"<p>{escape(n)}</p>" for n in notes)
