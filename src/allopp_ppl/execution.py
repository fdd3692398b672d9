"""How a model is computed. None of this changes the posterior, and nothing here imports JAX."""

import os
from dataclasses import dataclass


@dataclass(frozen=True)
class Execution:
    batched: bool = False  # prune all site patterns at once, as a GPU or several devices want, not chunk by chunk
    one_kernel: bool = False  # see `arrays.as_one_kernel`; safe only where the loci are arguments, not constants
    glides: bool = False  # whether the sweep holds the glide and the cuts in legs, which pay only with many loci
    single_precision: bool = False  # of the partial likelihoods only
    path_chunks: int = 0  # if moves may prune only the path that changed: at least the most chunks of any locus
    large_trees: bool = (
        False  # whether that pays for every gene-tree move, and not only where the loci's efforts differ
    )


def usable_cores() -> int:
    """Those that this process was given, which on a cluster are fewer than the node has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
