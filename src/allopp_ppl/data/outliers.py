"""Sequences that are far from all others at their locus."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from allopp_ppl.data.dataset import Dataset, Locus

FAR = 0.05  # a sequence that is far differs at least at this share of the sites more than is usual
TIMES_TYPICAL = 3
MANY_LOCI = 8  # from so many, a species is measured against its own habit, so that an outgroup is not far


class Outlier(NamedTuple):
    locus: str
    sequence: str
    nearest: float
    expected: float

    @property
    def words(self) -> str:
        return (
            f"At {self.locus}, {self.sequence!r} is far from all other sequences: it differs from the nearest at "
            f"{self.nearest:.0%} of sites, where {self.expected:.0%} or less is usual. It may be a paralogue, reversed or misaligned."
        )


def _shares(locus: Locus) -> np.ndarray:
    """Of differing sites; NaN where two sequences hardly overlap."""
    different, compared = locus.differences()
    known = (compared >= min(50, locus.sites // 2 + 1)) & ~np.eye(len(compared), dtype=bool)
    return np.where(known, different / np.maximum(compared, 1), np.nan)


def _candidates(data: Dataset) -> Iterator[Outlier]:
    measured = []
    habits = dict[str, list[float]]()
    for locus in data.loci:
        if len(locus.samples) >= 4 and np.isfinite(shares := _shares(locus)).any():
            nearest = np.fmin.reduce(shares, 1)
            scale = max(float(np.nanmedian(shares)), 0.005)
            measured.append((locus, nearest, scale))
            for sample, own in zip(locus.samples, nearest, strict=True):
                habits.setdefault(sample.species, []).extend([own / scale] if np.isfinite(own) else [])
    habit = {species: np.quantile(own, 0.75) for species, own in habits.items() if len(own) >= MANY_LOCI}
    for locus, nearest, scale in measured:
        for index in np.flatnonzero(nearest > FAR):
            sample = locus.samples[index]
            if sample.species in habit:
                expected = max(habit[sample.species], 1 / TIMES_TYPICAL) * scale
            else:
                others = np.delete(np.delete(_shares(locus), index, 0), index, 1)
                expected = np.nanquantile(others, 0.75) if np.isfinite(others).any() else np.inf
            yield Outlier(locus.name, sample.sequence, float(nearest[index]), float(expected))


def outliers(data: Dataset) -> list[Outlier]:
    """The worst first."""
    far = (each for each in _candidates(data) if each.nearest > max(TIMES_TYPICAL * each.expected, each.expected + FAR))
    return sorted(far, key=lambda each: each.expected**0.5 - each.nearest**0.5)
