"""A first samples table, guessed from the sequence names."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from os import PathLike
from os.path import commonprefix
from pathlib import Path
from string import digits
from typing import Annotated, Any

import numpy as np

from allopp_ppl.data import limits
from allopp_ppl.data.formats.alignment import Alignment
from allopp_ppl.data.formats.text import matches, name_key
from allopp_ppl.data.load import EXCLUDE_LOCUS, PARTITIONS
from allopp_ppl.data.reads.heterozygosity import LEAST_OF_A_HYBRID, TIMES_THE_USUAL
from allopp_ppl.data.sources import read_sources
from allopp_ppl.data.table.cells import write_table
from allopp_ppl.data.table.matching import continues_a_number, spellings
from allopp_ppl.data.table.naming import Guess, filled_rows, guess_samples, listed_names, names_in
from allopp_ppl.errors import InputError, writing
from allopp_ppl.options import Option, described

USUAL = 0.1  # an individual's copies are the most that it has at this share of its loci
FEWEST_FOR_PATTERN = 3


def _ploidies(guesses: list[list[Guess]]) -> dict[str, tuple[int, str]]:
    """Each species' ploidy, and what it was guessed from."""
    counts: dict[tuple[str, str], list[int]] = {}
    for own in guesses:
        for who, copies in Counter(guess[:2] for guess in own).items():
            counts.setdefault(who, []).append(copies)
    with_alleles = {guess.species for own in guesses for guess in own if guess.has_alleles}
    most = Counter[str]()
    for (_, species), seen in counts.items():
        most[species] = max(most[species], sorted(seen, reverse=True)[int(USUAL * len(seen))])
    return {
        species: (max(copies, 2), f"ploidy from {copies} allele(s) an individual")
        if species in with_alleles
        else (min(2 * copies, limits.PLOIDY), f"ploidy from {copies} sequence(s) an individual")
        for species, copies in most.items()
    }


def _from_heterozygosity(alignments: list[Alignment], guesses: list[list[Guess]]) -> dict[str, tuple[int, str]]:
    """Where no plant has two sequences, their number says nothing: a polyploid's consensus or contig is one sequence too."""
    totals: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(2))
    for alignment, own in zip(alignments, guesses, strict=True):
        for row, guess in zip(filled_rows(alignment), own, strict=True):
            mixed = sum(map(row.bases.count, "RYSWKMBDHV"))
            totals[guess.species] += mixed, mixed + sum(map(row.bases.count, "ACGT"))
    shares = {species: mixed / max(known, 1) for species, (mixed, known) in totals.items()}
    high = max(LEAST_OF_A_HYBRID, TIMES_THE_USUAL * np.quantile(list(shares.values()), 0.25))
    return {
        species: (
            4 if share >= high else 2,
            f"ploidy NOT KNOWN from one sequence an individual; {share:.1%} of its sites are heterozygous"
            + ", as in a polyploid" * bool(share >= high),
        )
        for species, share in shares.items()
    }


def _rows_for(individual: str, own: list[str], others: Iterable[str]) -> list[str]:
    """One pattern, if that takes all the individual's names and no other."""
    if len(own) < FEWEST_FOR_PATTERN:
        return own
    keys = [name_key(name) for name in own]
    others = list(others)
    head = commonprefix(keys)
    tail = commonprefix([key[::-1] for key in keys])[::-1]
    for pattern in (
        f"{head}*",
        f"{head.rstrip(digits)}*",
        f"*{tail.lstrip(digits)}",
        f"*{tail}",
        f"{head}*{tail}",
        f"*{individual}*",
        f"*_{individual}_*",
    ):
        takes_all = all(matches(key, pattern) and not continues_a_number(key, pattern) for key in keys)
        if takes_all and not any(matches(key, pattern) for key in others):
            return [pattern]
    return own


@described()
def draft_samples(
    data: Any,
    out: Annotated[
        str | PathLike[str], Option("the new table; the command puts samples.tsv beside the alignments", "TABLE")
    ],
    *,
    partitions: Annotated[str | PathLike[str] | None, PARTITIONS] = None,
    exclude_locus: Annotated[str | Iterable[str], EXCLUDE_LOCUS] = (),
) -> Path:
    """Write a samples table for the `data` that `load` would take. Its last column says what was guessed in each row, and
    from what."""
    out = Path(out)
    sources = read_sources(data, partitions, exclude_locus)
    if sources.problems:
        raise InputError(*sources.problems)
    if out.exists():
        raise InputError(f"{out}: it exists already and is left as it is. Give another name with --out.")
    names = listed_names(sources.alignments)
    guesses = guess_samples(sources.alignments, names, sources.species_of)
    owner = {name: guess[1::-1] for own in zip(names, guesses, strict=True) for name, guess in zip(*own, strict=True)}
    keys = {
        (key, owner[name])
        for alignment, own in zip(sources.alignments, names, strict=True)
        for name, whole in zip(own, names_in(alignment), strict=True)
        for key in spellings(whole, alignment)
    }
    rows: list[list[Any]] = [["sequence", "individual", "species", "ploidy", "guess"]]
    ploidies = _ploidies(guesses)
    if all(evidence.startswith("ploidy from 1 ") for _, evidence in ploidies.values()):
        ploidies = _from_heterozygosity(sources.alignments, guesses)
    for who in sorted(set(owner.values())):
        species, individual = who
        own = sorted(name for name in owner if owner[name] == who)
        ploidy, evidence = ploidies[species]
        reason = f"guessed: individual and species from the name; {evidence}"
        listed = _rows_for(individual, own, (key for key, whose in keys if whose != who))
        rows += [[name, individual, species, ploidy, reason] for name in listed]
    with writing(out):
        write_table(out, rows)
    return out
