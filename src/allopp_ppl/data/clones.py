"""Thin the clones of one copy, which differ by little more than errors of PCR, to one."""

import numpy as np

from allopp_ppl.data.dataset import Locus, Sample

# Shares of differing sites.
SAME_COPY = 0.004
PERHAPS = 0.02


def distinct_copies(copies: dict[Sample, str], room: int) -> dict[Sample, Sample]:
    """The clone that stands for each: the most central and complete of its group. Groups are joined by average linkage while
    they are surely of one copy, and then while there are too many and they may be."""
    samples = sorted(copies)
    different, compared = Locus("", tuple(samples), tuple(copies[sample] for sample in samples)).differences()
    distance = np.where(compared > 0, different / np.maximum(compared, 1), 1.0)
    groups = {k: [k] for k in range(len(samples))}
    between = distance + np.diag(np.full(len(samples), np.inf))
    while between.min() <= (PERHAPS if len(groups) > room else SAME_COPY):
        one, other = map(int, np.unravel_index(between.argmin(), between.shape))
        between[one] = between[:, one] = np.average(between[[one, other]], 0, [len(groups[one]), len(groups[other])])
        between[other] = between[:, other] = np.inf
        groups[one] += groups.pop(other)
    kept: dict[Sample, Sample] = {}
    for group in groups.values():
        best = min(group, key=lambda k: (distance[k, group].sum(), -compared[k, k], k))
        kept |= {samples[k]: samples[best] for k in group}
    return kept
