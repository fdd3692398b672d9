"""Distances between tips as they would be under one rate, so that joining the nearest does not push a fast lineage outwards."""

import numpy as np
from jaxtyping import Float

LEAST_SHARE = 0.3  # of a distance that is left, as two sisters are made near by their ancestor's rate too
PLACES = 41  # that are tried for the root


def clocklike(distance: Float[np.ndarray, "tip tip"], outgroups: tuple[int, ...]) -> Float[np.ndarray, "tip tip"]:
    """Farris's transform: take from each distance the amounts by which its two tips lie further from the root than most do.

    The root is put on the longest path, where the tips' distances from it vary least. With outgroups that path starts from one of
    them, and the root lies before the ingroup."""
    apart = distance * (1 - np.eye(len(distance)))
    starts = list(outgroups) or list(range(len(apart)))
    row, end = np.unravel_index(apart[starts].argmax(), (len(starts), len(apart)))
    start = starts[row]
    off_path = (apart[start] + apart[end] - apart[start, end]) / 2
    along = apart[start] - off_path
    last = np.delete(along, outgroups).min() if outgroups else along[end]
    depths = off_path[None, :] + np.abs(along[None, :] - np.linspace(0, last, PLACES)[:, None])
    depth = depths[depths.var(1).argmin()]
    excess = depth - np.median(depth)
    return np.maximum(distance - excess[:, None] - excess[None, :], LEAST_SHARE * distance)
