"""A species history to simulate from."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from allopp_ppl.trees.newick import tip_names, tree_label, with_lengths
from allopp_ppl.trees.taxa import Taxa, species_order


class Stretch(NamedTuple):
    """A part of a branch along which θ changes linearly."""

    bottom: float
    top: float
    theta_bottom: float
    theta_top: float


@dataclass
class TrueHistory:
    """A MUL-tree whose nodes are numbered from the tips up. In a network, the two copies of a subtree's node are twins."""

    species: list[str]
    subgenomes: tuple[int, ...]
    parent: np.ndarray
    twin: np.ndarray
    height: np.ndarray
    hybrid_height: np.ndarray
    theta_tip: np.ndarray
    theta_rootward: np.ndarray
    theta_hybrid: np.ndarray
    constant: bool = False  # one θ everywhere, in place of the model's sums and slopes

    @property
    def taxa(self) -> Taxa:
        return Taxa(self.subgenomes, len(self.legs) // 2)

    @property
    def tips(self) -> list[str]:
        return tip_names(self.species, self.subgenomes)

    @property
    def legs(self) -> list[int]:
        tied = self.twin != np.arange(len(self.twin))
        return np.flatnonzero(tied & ~tied[self.parent]).tolist()

    def children(self, node: int) -> list[int]:
        return [child for child in range(node) if self.parent[child] == node]

    def stretches(self) -> list[list[Stretch]]:
        """Of the branch above each node."""
        branches, legs = [], self.legs
        for node, above in enumerate(self.parent):
            bottom, top, end = self.height[node], self.height[above], self.theta_rootward[node]
            start = (
                self.theta_tip[node] if node < len(self.theta_tip) else self.theta_rootward[self.children(node)].sum()
            )
            if above == node:
                branches.append([Stretch(bottom, np.inf, start, start)])
            elif node in legs:
                cut = self.hybrid_height[node]
                branches.append([Stretch(bottom, cut, start, self.theta_hybrid[node]), Stretch(cut, top, end, end)])
            else:
                branches.append([Stretch(bottom, top, start, end)])
        return branches

    def newick(self) -> str:
        return with_lengths(self.parent, self.height, [tree_label(name) for name in self.tips])


class Builder:
    """Builds a history from the tips up, with the same θ at every tip and rootward end."""

    def __init__(self, ploidy: dict[str, int], theta: float = 1.0) -> None:
        species = species_order(ploidy)
        self.taxa = taxa = Taxa(tuple(ploidy[name] // 2 for name in species), 0)
        numbers, thetas = (
            (np.arange(taxa.nodes) for _ in range(2)),
            (np.full(size, theta) for size in (taxa.tips, taxa.nodes, taxa.nodes)),
        )
        self.history = TrueHistory(species, taxa.subgenomes, *numbers, *np.zeros((2, taxa.nodes)), *thetas)  # type: ignore[arg-type]
        self._next = taxa.tips

    def tip(self, species: str, subgenome: int = 0) -> int:
        return int(self.taxa.first_tip[self.history.species.index(species)]) + subgenome

    def join(self, one: int, other: int, height: float) -> int:
        node, self._next = self._next, self._next + 1
        self.history.parent[[one, other]], self.history.height[node] = node, height
        return node

    def tetraploid(self, species: str) -> int:
        """Tie a tetraploid's two tips, and return the first."""
        tip = self.tip(species)
        self.history.twin[[tip, tip + 1]] = tip + 1, tip
        return tip

    def join_tied(self, one: int, other: int, height: float) -> int:
        twin = self.history.twin
        node, copy = self.join(one, other, height), self.join(twin[one], twin[other], height)
        twin[[node, copy]] = copy, node
        return node

    def hybridize(self, subtree: int, height: float) -> tuple[int, int]:
        """Return the two legs."""
        waiting = [subtree]
        while waiting:
            node = waiting.pop()
            self.history.hybrid_height[[node, self.history.twin[node]]] = height
            waiting += self.history.children(node)
        return subtree, int(self.history.twin[subtree])
