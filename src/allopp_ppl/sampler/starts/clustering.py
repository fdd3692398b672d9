"""First trees, by average-linkage clustering of distances."""

from itertools import combinations

import numpy as np
from jaxtyping import Float

from allopp_ppl.trees.taxa import Taxa

SHRINK = 0.75  # species split later than their genes do


class _Forest:
    """A MUL-tree under construction."""

    def __init__(self, rng: np.random.Generator, taxa: Taxa, distance: np.ndarray, weight: np.ndarray) -> None:
        self.rng, self.taxa, self.count = rng, taxa, taxa.tips
        self.parent, self.twin = np.arange(taxa.nodes), np.arange(taxa.nodes)
        self.height, self.hybrid_height = np.zeros((2, taxa.nodes))
        self.total, self.mass = np.zeros((2, taxa.nodes, taxa.nodes))
        self.mass[: taxa.tips, : taxa.tips] = weight + 1e-6
        self.total[: taxa.tips, : taxa.tips] = distance * (weight + 1e-6)
        self.has_diploid = np.arange(taxa.nodes) < taxa.diploids

    @property
    def roots(self) -> list[int]:
        return [node for node in range(self.count) if self.parent[node] == node]

    def distance(self, a: int, b: int) -> float:
        return self.total[a, b] / self.mass[a, b]

    def join(self, a: int, b: int, distance: float) -> int:
        node, self.count = self.count, self.count + 1
        self.parent[[a, b]] = node
        self.has_diploid[node] = self.has_diploid[[a, b]].any()
        guess = SHRINK * distance / 2 * np.exp(self.rng.normal(0, 0.1))
        self.height[node] = max(guess, self.height[[a, b]].max() * self.rng.uniform(1.05, 1.2))
        for table in (self.total, self.mass):
            table[node] = table[a] + table[b]
            table[:, node] = table[:, a] + table[:, b]
        return node

    def group_tetraploids(self, allowed: list[int]) -> None:
        """Join tetraploids, both copies at once, while they are each other's nearest or there are too many groups."""
        tips = np.arange(self.taxa.diploids, self.taxa.tips)
        self.twin[tips] = tips.reshape(-1, 2)[:, ::-1].ravel()
        while True:
            roots = self.roots
            tied = [node for node in roots if self.twin[node] != node]
            if len(tied) // 2 <= min(allowed):
                return
            nearest = {a: min(self.distance(a, b) for b in roots if b not in (a, self.twin[a])) for a in tied}
            pairs = [(a, b) for a, b in combinations(tied, 2) if b != self.twin[a]]
            spans = {(a, b): (self.distance(a, b) + self.distance(self.twin[a], self.twin[b])) / 2 for a, b in pairs}
            if len(tied) // 2 in allowed:
                pairs = [p for p in pairs if spans[p] <= 1.3 * np.mean([nearest[x] for x in (*p, *self.twin[list(p)])])]
            if not pairs:
                return
            a, b = min(pairs, key=spans.__getitem__)
            one, other = self.join(a, b, spans[a, b]), self.join(self.twin[a], self.twin[b], 0.0)
            self.twin[[one, other]], self.height[other] = (other, one), self.height[one]

    def join_backbone(self) -> None:
        while len(roots := self.roots) > 1:
            pairs = list(combinations(roots, 2))
            if self.taxa.is_network and len(roots) > 2 and self.has_diploid[roots].sum() == 2:
                pairs = [pair for pair in pairs if not self.has_diploid[list(pair)].all()]  # those two make the root
            a, b = min(pairs, key=lambda pair: self.distance(*pair))
            self.join(a, b, self.distance(a, b))

    def place_hybridizations(self) -> None:
        for node in reversed(range(self.count)):
            parent, twin = self.parent[node], self.twin[node]
            if self.twin[parent] != parent:
                self.hybrid_height[node] = self.hybrid_height[parent]
            elif twin < node:
                room = min(self.height[parent], self.height[self.parent[twin]]) - self.height[node]
                self.hybrid_height[[node, twin]] = self.height[node] + self.rng.uniform(0.2, 0.8) * room


def species_history(
    rng: np.random.Generator, taxa: Taxa, distance: Float[np.ndarray, "tip tip"], weight: np.ndarray, allowed: list[int]
) -> tuple[np.ndarray, ...]:
    """Each node's parent, twin, height and hybridization height, with one of the `allowed` numbers of hybridizations."""
    forest = _Forest(rng, taxa, distance, weight)
    if taxa.is_network:
        forest.group_tetraploids(allowed)
    forest.join_backbone()
    forest.place_hybridizations()
    return forest.parent, forest.twin, forest.height, forest.hybrid_height


def meeting_heights(parent: np.ndarray, height: np.ndarray) -> Float[np.ndarray, "tip tip"]:
    """For nodes numbered from the tips up."""
    tips = (len(parent) + 1) // 2
    below, meeting = np.eye(len(parent), tips, dtype=bool), np.zeros((tips, tips))
    for node in range(len(parent) - 1):
        meeting[np.ix_(below[node], below[parent[node]])] = height[parent[node]]
        below[parent[node]] |= below[node]
    return np.maximum(meeting, meeting.T)


def gene_tree(
    rng: np.random.Generator, distance: np.ndarray, weight: np.ndarray, floor: np.ndarray, theta: float, capacity: int
) -> tuple[np.ndarray, np.ndarray]:
    """Children and heights, for two sequences that cannot coalesce below `floor`."""
    n = len(distance)
    children, heights = np.zeros((capacity - 1, 2), int), np.ones(capacity - 1)
    mass, floor = weight + 1e-6, floor + np.diag(np.full(n, np.inf))
    total, node, last = np.where(weight > 0, distance / 2, 0.0) * mass, np.arange(n), 0.0
    for j in range(n - 1):
        guess = np.maximum(total / mass, floor + theta * 0.1)
        a, b = np.unravel_index((guess + 0.1 * total / mass).argmin(), guess.shape)
        last = heights[j] = max(guess[a, b], last) + theta * rng.uniform(0.01, 0.1)
        children[j], node[a] = node[[a, b]], capacity + j
        for table, merge in ((total, np.add), (mass, np.add), (floor, np.maximum)):
            table[a] = table[:, a] = merge(table[a], table[b])
        floor[b] = floor[:, b] = np.inf
    return children, heights
