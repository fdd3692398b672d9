"""One species history in NumPy, laid out as `species_tree.History` is: to walk it, and to build it from the tips up."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from allopp_ppl.trees.taxa import Taxa

Strands = tuple[int, ...]


class Flow(NamedTuple):
    """Each end is named by a tip below it."""

    donor: int
    receiver: int
    height: float
    share: float


@dataclass
class Network:
    """An AlloppMUL history is one without passages, in which every lineage has one strand."""

    up: Int[np.ndarray, " node"]
    lineage: Int[np.ndarray, " node"]
    height: Float[np.ndarray, " node"]
    theta: Float[np.ndarray, " node"]
    theta_tip: Float[np.ndarray, " tip"]
    rate: Float[np.ndarray, " node"] | None = None
    flows: tuple[Flow, ...] = ()

    @property
    def root(self) -> int:
        return 2 * len(self.theta_tip) - 2

    def is_leg(self, node: int) -> bool:
        return node > self.root

    @cached_property
    def _members(self) -> tuple[dict[int, list[int]], dict[int, list[int]]]:
        """Of each lineage, and under each node."""
        strands = dict[int, list[int]]()
        under = dict[int, list[int]]()
        for node, (lineage, up) in enumerate(zip(self.lineage.tolist(), self.up.tolist(), strict=True)):
            strands.setdefault(lineage, []).append(node)
            under.setdefault(up if up != node else -1, []).append(node)
        return strands, under

    def strands(self, node: int) -> list[int]:
        return self._members[0][self.lineage[node]]

    def under(self, node: int) -> list[int]:
        return self._members[1].get(node, [])

    def branch(self, node: int) -> list[int]:
        """A node, and the passages between it and the next speciation."""
        return [node, *self.branch(int(self.up[node]))] if self.is_leg(self.up[node]) else [node]

    def segment_at(self, tip: int, height: float) -> int:
        """On the path from a tip."""
        while tip != self.root and self.height[self.up[tip]] <= height:
            tip = int(self.up[tip])
        return tip

    def tips_below(self, node: int, sampled_only: bool = False) -> list[int]:
        """With `sampled_only`, those with no hybridization between."""
        if node < len(self.theta_tip) or (sampled_only and self.is_leg(node)):
            return [] if self.is_leg(node) else [node]
        return [tip for child in self.under(node) for tip in self.tips_below(child, sampled_only)]

    def legs(self, node: int) -> list[int]:
        """The two lineages into which this one parts, or none if it ends in a speciation."""
        return sorted(
            {int(self.lineage[self.up[strand]]) for strand in self.strands(node) if self.is_leg(self.up[strand])}
        )

    def origin(self, node: int) -> int:
        """The first lineage from here up that ends in a hybridization, or the root."""
        while not self.is_leg(self.up[node]) and node != self.root:
            node = int(self.up[node])
        return int(self.lineage[node])

    @cached_property
    def hybridizations(self) -> list[int]:
        """The lineages that end in one, the latest first."""
        ending = np.flatnonzero((self.up > self.root) & (self.up != np.arange(len(self.up))))
        return sorted(set(self.lineage[ending].tolist()), key=lambda node: self.height[self.up[node]])

    @cached_property
    def parent(self) -> Int[np.ndarray, " mul_node"]:
        """In the MUL-tree."""
        return self.up[[self.branch(node)[-1] for node in range(self.root + 1)]]


class Builder:
    """Every θ starts at `theta`. A lineage is handled as its strands."""

    def __init__(self, taxa: Taxa, theta: float = 1.0) -> None:
        self.taxa = taxa
        count = taxa.segments
        self.network = Network(
            np.arange(count), np.arange(count), np.zeros(count), np.full(count, theta), np.full(taxa.tips, theta)
        )
        self._next_node = taxa.tips
        self._next_passage = taxa.nodes

    def species(self, index: int) -> Strands:
        first = int(self.taxa.first_tip[index])
        strands = tuple(range(first, first + self.taxa.subgenomes[index]))
        self.network.lineage[list(strands)] = first
        return strands

    def _lineage(self, first: int, children: list[Strands], height: float) -> Strands:
        nodes = list(range(first, first + len(children[0])))
        for child in children:
            self.network.up[list(child)] = nodes
        self.network.lineage[nodes] = first
        self.network.height[nodes] = height
        self.network.__dict__.pop("_members", None)
        return tuple(nodes)

    def join(self, one: Strands, other: Strands, height: float) -> Strands:
        """A speciation, with the strands paired in the order given."""
        self._next_node += len(one)
        return self._lineage(self._next_node - len(one), [one, other], height)

    def leg(self, strands: Strands, height: float) -> Strands:
        """One side of a hybridization. The other strands of their lineage must get a leg at the same height."""
        self._next_passage += len(strands)
        return self._lineage(self._next_passage - len(strands), [strands], height)
