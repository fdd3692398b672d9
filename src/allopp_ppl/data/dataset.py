"""A checked data set."""

import hashlib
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


def encode(sequences: tuple[str, ...]) -> UInt8[np.ndarray, "sequence site"]:
    return _CODE[np.frombuffer("".join(sequences).encode("ascii"), np.uint8)].reshape(len(sequences), -1)


class Sample(NamedTuple):
    sequence: str
    individual: str
    species: str


@dataclass(frozen=True)
class Locus:
    name: str
    samples: tuple[Sample, ...]
    sequences: tuple[str, ...] = field(repr=False)  # upper case IUPAC letters, '-' and '?'

    @classmethod
    def of(cls, name: str, sequences: dict[Sample, str]) -> "Locus":
        """In the order of the species, and then of the individuals."""
        order = sorted(sequences, key=lambda sample: sample[::-1])
        return cls(name, tuple(order), tuple(sequences[sample] for sample in order))

    @property
    def sites(self) -> int:
        return len(self.sequences[0])

    @cached_property
    def _compressed(self) -> tuple[np.ndarray, np.ndarray]:
        columns = np.ascontiguousarray(encode(self.sequences).T)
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
