"""How a model is computed. None of this changes the posterior, and nothing here imports JAX."""

import os
from dataclasses import dataclass

LOCI_A_SHARD = 20  # with fewer, what every device repeats outweighs what they share


@dataclass(frozen=True)
class Execution:
    batched: bool = False  # prune all site patterns at once, as a GPU wants, not chunk by chunk
    shards: int = 1  # devices that share the loci of a chain
    one_kernel: bool = (
        False  # go through the loci one by one, in a loop that is compiled whole (`arrays.as_one_kernel`)
    )
    glides: bool = False  # whether the sweep holds the glide and the cuts in legs, which pay only with many loci
    anchored: bool = False  # whether a height or θ keeps its slot when other parts of the topology change
    tiny_trees: bool = False  # whether the loci have so few sequences that one stray decides a clock rate
    single_precision: bool = False  # of the partial likelihoods only
    path_chunks: int = 0  # if moves may prune only the path that changed: at least the most chunks of any locus
    large_trees: bool = (
        False  # whether that pays for every gene-tree move, and not only where the loci's efforts differ
    )


def usable_cores() -> int:
    """Those that this process was given, which on a cluster are fewer than the node has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def shards_for(cores: int, chains: int, loci: int) -> int:
    """How many cores each chain can put to use."""
    return max(1, min(cores // chains, loci // LOCI_A_SHARD))
