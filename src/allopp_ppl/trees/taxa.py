"""The tips of the MUL-tree, and the histories that they may have. Nothing here imports JAX."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Int

from allopp_ppl.trees.constraints import Split


@dataclass(frozen=True)
class Taxa:
    """Species are numbered with the diploids first. Each has one tip for each subgenome, side by side."""

    subgenomes: tuple[int, ...]
    max_hybridizations: int  # 0 for AlloppMUL
    free_root: bool = False  # if not, the root of a network has a sampled diploid on both sides
    lineage_rates: bool = False  # whether each lineage has a rate of its own
    outgroups: tuple[int, ...] = ()  # diploids that lie outside a clade of all other species
    splits: tuple[Split, ...] = ()  # of diploids, which the history must have

    @property
    def constraints(self) -> tuple[Split, ...]:
        ingroup = tuple(species for species in range(len(self.subgenomes)) if species not in self.outgroups)
        return (Split(ingroup, self.outgroups), *self.splits) if self.outgroups else self.splits

    @property
    def is_network(self) -> bool:
        return self.max_hybridizations > 0

    @property
    def is_nested(self) -> bool:
        """Whether one hybridization must lie above another."""
        return self.is_network and max(self.subgenomes) > 2

    @property
    def diploids(self) -> int:
        return self.subgenomes.count(1)

    @property
    def polyploids(self) -> int:
        return len(self.subgenomes) - self.diploids

    @property
    def tips(self) -> int:
        return sum(self.subgenomes)

    @property
    def nodes(self) -> int:
        return 2 * self.tips - 1

    @property
    def passages(self) -> int:
        """The most places where branches of the MUL-tree can pass through hybridizations.

        k subgenomes that part one at a time make k + (k−1) + ... + 2. Beyond tetraploids there is room for one more
        hybridization, through which a move may pass."""
        widest = max(self.subgenomes)
        room = (self.max_hybridizations + (widest > 2)) * widest if self.is_network else 0
        return min(sum(k * (k + 1) // 2 - 1 for k in self.subgenomes), room)

    @property
    def segments(self) -> int:
        return self.nodes + self.passages

    @property
    def rootward_thetas(self) -> int:
        """The most that can be free: one more for each hybridization of an unsampled lineage, and for an unsampled root."""
        nested = min(sum(max(k - 2, 0) for k in self.subgenomes), self.max_hybridizations - 1)
        return 2 * self.populations - 2 + (nested + (self.diploids == 0) if self.is_network else 0)

    @property
    def origins(self) -> list[tuple[int, int]]:
        """Pairs of species and step. A species with k subgenomes descends from k − 1 hybridizations; step 0 is the latest."""
        return [(species, step) for species, k in enumerate(self.subgenomes) for step in range(k - 1)]

    @property
    def populations(self) -> int:
        """The tips that have a θ of their own."""
        return len(self.subgenomes) if self.is_network else self.tips

    @property
    def inner_heights(self) -> int:
        """The most free heights that the inner nodes can have."""
        return self.populations - 1 + self.max_hybridizations

    @property
    def lineages(self) -> int:
        """The most that a history can have: one above each tip's population and each speciation, and the legs."""
        return self.populations + self.inner_heights + 2 * self.max_hybridizations

    @property
    def species_of_tip(self) -> Int[np.ndarray, " tip"]:
        return np.repeat(np.arange(len(self.subgenomes)), self.subgenomes)

    @property
    def first_tip(self) -> Int[np.ndarray, " species"]:
        return np.cumsum((0, *self.subgenomes[:-1]))


def species_order(subgenomes: dict[str, int]) -> list[str]:
    return sorted(subgenomes, key=lambda name: (subgenomes[name] > 1, name))


def subgenomes_for(ploidy: int) -> int:
    """An odd ploidy passes each of its sets on unmixed."""
    return ploidy if ploidy % 2 else ploidy // 2
