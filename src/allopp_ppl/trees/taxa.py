"""The tips of the MUL-tree. Nothing here imports JAX."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Int


@dataclass(frozen=True)
class Taxa:
    """Species are numbered with the diploids first. Each has one tip for each subgenome, side by side."""

    subgenomes: tuple[int, ...]
    max_hybridizations: int  # 0 for AlloppMUL

    @property
    def is_network(self) -> bool:
        return self.max_hybridizations > 0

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
    def populations(self) -> int:
        """The tips that have a θ of their own."""
        return len(self.subgenomes) if self.is_network else self.tips

    @property
    def inner_heights(self) -> int:
        """The most free heights that the inner nodes can have."""
        return self.populations - 1 + self.max_hybridizations

    @property
    def species_of_tip(self) -> Int[np.ndarray, " tip"]:
        return np.repeat(np.arange(len(self.subgenomes)), self.subgenomes)

    @property
    def first_tip(self) -> Int[np.ndarray, " species"]:
        return np.cumsum((0, *self.subgenomes[:-1]))


def species_order(ploidy: dict[str, int]) -> list[str]:
    return sorted(ploidy, key=lambda name: (ploidy[name] > 2, name))
