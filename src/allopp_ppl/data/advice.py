"""What `allopp check` shows, and its warnings about data that are valid but will hurt."""

from collections import Counter

import numpy as np

from allopp_ppl.data.dataset import Dataset, Locus

FAR = 0.05  # below this share of differing sites, no sequence counts as far
TIMES_TYPICAL = 3
LOCI_SHOWN = 12


def _outliers(locus: Locus) -> list[str]:
    if len(locus.samples) < 4:
        return []
    different, compared = locus.differences()
    known = (compared >= min(50, locus.sites // 2 + 1)) & ~np.eye(len(compared), dtype=bool)
    share = different / np.maximum(compared, 1)
    nearest, warnings = np.where(known, share, np.inf).min(1), []
    for index in np.flatnonzero((nearest > FAR) & np.isfinite(nearest)):
        others = np.delete(np.delete(np.where(known, share, np.nan), index, 0), index, 1)
        if np.isfinite(others).any() and nearest[index] > TIMES_TYPICAL * (usual := np.nanquantile(others, 0.75)):
            warnings.append(
                f"At {locus.name}, {locus.samples[index].sequence!r} is far from all other sequences: it differs from the nearest "
                f"at {nearest[index]:.0%} of sites, where most pairs differ at {usual:.0%} or less. It may be a paralogue, "
                "reversed or misaligned."
            )
    return warnings


def warnings_about(data: Dataset) -> list[str]:
    warnings = []
    for locus in data.loci:
        if not locus.variable_sites:
            warnings.append(
                f"The locus {locus.name} has no variable site, so it says next to nothing about the species."
            )
        warnings += _outliers(locus)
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


def description(data: Dataset) -> str:
    copies = [Counter((sample.species, sample.individual) for sample in locus.samples) for locus in data.loci]
    shown = data.loci if len(data.loci) <= LOCI_SHOWN else ()
    rows: list[list] = [["species", "individual", "ploidy", "loci", "sequences", *(locus.name for locus in shown)]]
    for who in data.individuals:
        counts = [at_locus[who] for at_locus in copies]
        rows.append(
            [
                *who,
                data.species[who[0]],
                np.count_nonzero(counts),
                sum(counts),
                *(n or "-" for n in counts[: len(shown)]),
            ]
        )
    return f"{data!r}\n\n{aligned(data.overview())}\n\n{aligned(rows)}"
