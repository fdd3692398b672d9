"""A species history to simulate from."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from allopp_ppl.trees.network import Network
from allopp_ppl.trees.newick import tip_names, tree_labels, with_lengths
from allopp_ppl.trees.taxa import Taxa


class Stretch(NamedTuple):
    """A part of a branch along which θ changes linearly."""

    bottom: float
    top: float
    theta_bottom: float
    theta_top: float
    rate: float = 1.0


@dataclass(frozen=True)
class TrueHistory:
    """Binary nodes are numbered from the tips up."""

    species: list[str]
    taxa: Taxa
    network: Network
    constant: bool = False  # one θ everywhere, in place of the model's sums and slopes
    ploidy: dict[str, int] = field(default_factory=dict)  # where it is not twice the subgenomes

    @property
    def tips(self) -> list[str]:
        return tip_names(self.species, self.taxa.subgenomes)

    @property
    def parent(self) -> np.ndarray:
        return self.network.parent

    @property
    def height(self) -> np.ndarray:
        return self.network.height[: self.taxa.nodes]

    @cached_property
    def stretches(self) -> list[list[Stretch]]:
        """Of the branch above each node of the MUL-tree."""
        network = self.network

        def stretch(node: int) -> Stretch:
            start = end = network.theta[node]
            if not network.is_leg(node):
                start = network.theta_tip[node] if node < self.taxa.tips else network.theta[network.under(node)].sum()
            if node == network.root:
                return Stretch(network.height[node], np.inf, start, start)
            rate = 1.0 if network.rate is None else network.rate[node]  # θ is in the lineage's own substitutions
            return Stretch(network.height[node], network.height[network.up[node]], start / rate, end / rate, rate)

        return [list(map(stretch, network.branch(node))) for node in range(self.taxa.nodes)]

    def substitutions(self, tip: int, low: float, high: float) -> float:
        """Between two heights on the path from a tip. The paralogues' tip, which comes after the last, has the root's rate of 1."""
        excess = 0.0
        node = tip if tip < self.taxa.tips else self.network.root
        while node != self.network.root:
            for each in self.stretches[node]:
                excess += (each.rate - 1) * max(min(high, each.top) - max(low, each.bottom), 0.0)
            node = self.parent[node]
        return high - low + excess

    def substitutions_along(self, tip: int, taken: int, low: float, high: float) -> float:
        """Likewise for a lineage that takes the flows whose bits are set."""
        total = 0.0
        for flow in sorted(
            (each for k, each in enumerate(self.network.flows) if taken >> k & 1), key=lambda each: each.height
        ):
            if flow.height < high:
                total += self.substitutions(tip, low, max(low, flow.height))
                tip = flow.donor
                low = max(low, flow.height)
        return total + self.substitutions(tip, low, high)

    def newick(self) -> str:
        return with_lengths(self.parent, self.height, tree_labels(self.tips))
