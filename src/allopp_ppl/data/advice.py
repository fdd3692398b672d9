"""What `allopp check` shows, and its warnings about data that are valid but will hurt."""

import re
from collections import Counter
from collections.abc import Iterator

import numpy as np

from allopp_ppl.data.dataset import Dataset, Individual
from allopp_ppl.data.formats.gene_names import linked_names
from allopp_ppl.data.outliers import outliers
from allopp_ppl.data.reads.heterozygosity import suspected_hybrids, variation
from allopp_ppl.errors import ALL, grouped, listing
from allopp_ppl.thresholds import READING_LOCI

LOCI_SHOWN = 12
INDIVIDUALS_SHOWN = 20
OUTLIERS_SHOWN = 10
NOT_NUCLEAR = re.compile(
    r"(?<![A-Za-z])(?:(?i:trn[a-z]|matk|rbcl|ndh[a-k]|psb[a-z]|atp[abfhi]|rp[ls]\d{1,2}|rpo[abc]\d?|ycf\d|accd|pet[abdgln]|nad\d|cox\d|cytb|matr|"
    r"plastid|plastome|chloroplast|cpdna|mitochondrial?|mtdna|nrdna|rdna|nrits|its\d?)|ETS|COI|(?:5\.8|18|26|28)S)(?![a-z])"
)
MANY = 5  # loci, from which an individual's copies say something about its ploidy


def _copies(data: Dataset) -> list[Counter[tuple[str, str]]]:
    return [Counter((sample.species, sample.individual) for sample in locus.samples) for locus in data.loci]


def _against_ploidy(data: Dataset) -> Iterator[str]:
    copies = _copies(data)
    for species, individual in data.individuals:
        counts = np.array([own[species, individual] for own in copies if own[species, individual]])
        ploidy = data.species[species]
        subgenomes = data.subgenomes[species]
        start = f"The individual {individual!r} of {species}"
        if subgenomes == 1 and (many := (counts > ploidy).sum()) >= len(counts) / 4:
            yield f"{start} has more sequences than its ploidy of {ploidy} at {many} of {len(counts)} loci. Try --thin-clones."
        elif (
            subgenomes == 1
            and len(counts) >= MANY
            and (counts > 1).mean() >= 0.5
            and _is_alone_in_that(data, copies, species)
        ):
            yield f"{start} has several sequences at most loci, where other diploids have one. Check that it is no polyploid."
        elif (
            counts.max() == 1 and len(data.loci) >= READING_LOCI
        ):  # it is read as a consensus or a contig, if it is one
            continue
        elif subgenomes > 1 and len(counts) >= MANY and (full := (counts >= subgenomes).sum()) < len(counts) / 10:
            yield f"{start} has all its {subgenomes} copies at only {full} of {len(counts)} loci. Check its ploidy and the phasing."


def _is_alone_in_that(data: Dataset, copies: list[Counter[tuple[str, str]]], species: str) -> bool:
    diploids = {name for name, count in data.subgenomes.items() if count == 1} - {species}
    others = [count for own in copies[:50] for (name, _), count in own.items() if name in diploids]
    return bool(others and np.mean(np.array(others) > 1) < 0.1)


def _about_loci(data: Dataset) -> Iterator[str]:
    polyploids = {name for name, count in data.subgenomes.items() if count > 1}
    counts = [[count for (species, _), count in own.items() if species in polyploids] for own in _copies(data)]
    usually_several = np.mean([count > 1 for own in counts for count in own] or [False]) > 0.6
    for locus, own in zip(data.loci, counts, strict=True):
        sign = (
            "Its name"
            if NOT_NUCLEAR.search(locus.name)
            else "One copy in every polyploid"
            if usually_several and len(own) >= 4 and max(own) == 1
            else ""
        )
        if sign:
            yield (
                f"The locus {locus.name} may be organellar or ribosomal ({sign.lower()} suggests so). The model does not hold for "
                "those: give an organelle's as --plastid, or leave it out with --exclude-locus."
            )
        if not locus.variable_sites:
            yield f"The locus {locus.name} has no variable site, so it says next to nothing about the species."
    for names in linked_names([locus.name for locus in data.loci]).values():
        yield (
            f"The loci {listing(names)} seem to be parts or versions of one gene. Linked loci make the answer too sure: give "
            "--linked join, or --linked one to keep the most complete."
        )


def warnings_about(data: Dataset) -> list[str]:
    """What is valid in a data set but may be a mistake, or will hurt. Sequences far from the others come last, the worst first."""
    return [*warnings_but_outliers(data), *(outlier.words for outlier in outliers(data))]


def warnings_but_outliers(data: Dataset) -> list[str]:
    warnings = [*data.warnings, *_about_loci(data), *_against_ploidy(data), *suspected_hybrids(data)]
    loci_with = Counter(species for locus in data.loci for species in {sample.species for sample in locus.samples})
    return warnings + [
        f"The species {name} is missing from most loci (it is in {loci_with[name]} of {len(data.loci)}), so its place will be uncertain."
        for name in data.species
        if 2 * loci_with[name] < len(data.loci)
    ]


def aligned(rows: list[list]) -> str:
    widths = [max(len(str(row[column])) for row in rows) for column in range(len(rows[0]))]
    return "\n".join(
        "  ".join(str(cell).ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows
    )


def _loci(data: Dataset) -> str:
    header, *rows = data.overview()
    if len(rows) <= LOCI_SHOWN:
        return aligned([header, *rows])
    summary = [["for each locus", "least", "median", "most", "least at"]]
    for column in range(1, len(header)):
        ordered = sorted(rows, key=lambda row: row[column])
        summary.append([header[column], *(ordered[k][column] for k in (0, len(rows) // 2, -1)), ordered[0][0]])
    return aligned(summary)


def _individuals(data: Dataset, everything: bool) -> str:
    copies = _copies(data)
    shown = data.loci if len(data.loci) <= LOCI_SHOWN else ()
    groups = {who[1:] + who[:1]: [who] for who in data.individuals}
    if len(groups) > INDIVIDUALS_SHOWN and not everything:
        by_species = {name: [who for who in data.individuals if who[0] == name] for name in data.species}
        groups = {
            (own[0][1] if len(own) == 1 else f"({len(own)} of them)", name): own for name, own in by_species.items()
        }
    rows: list[list] = [["species", "individual", "ploidy", "loci", "sequences", *(locus.name for locus in shown)]]
    for (individual, species), own in groups.items():
        counts = [sum(at_locus[who] for who in own) for at_locus in copies]
        rows.append(
            [
                species,
                individual,
                data.species[species],
                np.count_nonzero(counts),
                sum(counts),
                *(n or "-" for n in counts[: len(shown)]),
            ]
        )
    return aligned(rows)


def reads_table(data: Dataset, readings: dict[Individual, str], everything: bool = False) -> str:
    """Of very many individuals, those of one species and reading share a row."""
    is_short = len(readings) > INDIVIDUALS_SHOWN and not everything
    groups: dict[tuple[str, ...], dict[str, float]] = {}
    for who, found in variation(data).items():
        groups.setdefault((who[0], "" if is_short else who[1], readings[who]), {})[who[1]] = found.heterozygosity
    rows = [["species", "individual", "heterozygous sites", "read as"]]
    for (species, _, reading), own in groups.items():
        span = " to ".join(dict.fromkeys(f"{end(own.values()):.2%}" for end in (min, max)))
        rows.append([species, next(iter(own)) if len(own) == 1 else f"({len(own)} of them)", span, reading])
    return aligned(rows)


def description(data: Dataset, everything: bool = False) -> str:
    return f"{data!r}\n\n{aligned(data.overview()) if everything else _loci(data)}\n\n{_individuals(data, everything)}"


def remarks(data: Dataset, everything: bool = False) -> list[str]:
    """The notes and warnings: about a screen of them, or `everything`."""
    far = [outlier.words for outlier in outliers(data)]
    if len(far) > OUTLIERS_SHOWN and not everything:
        far[OUTLIERS_SHOWN:] = [f"... and {len(far) - OUTLIERS_SHOWN} more sequences, less far ({ALL})."]
    notes, warnings = (
        list(lines) if everything else grouped(lines) for lines in (data.notes, warnings_but_outliers(data))
    )
    return [*(f"Note: {line}" for line in notes), *(f"Warning: {line}" for line in warnings + far)]
