"""First gene trees, by average-linkage clustering of distances."""

import numpy as np
from jaxtyping import Float


def meeting_heights(parent: np.ndarray, height: np.ndarray) -> Float[np.ndarray, "tip tip"]:
    """For nodes numbered from the tips up."""
    tips = (len(parent) + 1) // 2
    below = np.eye(len(parent), tips, dtype=bool)
    meeting = np.zeros((tips, tips))
    for node in range(len(parent) - 1):
        meeting[np.ix_(below[node], below[parent[node]])] = height[parent[node]]
        below[parent[node]] |= below[node]
    return np.maximum(meeting, meeting.T)


def gene_tree(
    rng: np.random.Generator, distance: np.ndarray, weight: np.ndarray, floor: np.ndarray, theta: float, capacity: int
) -> tuple[np.ndarray, np.ndarray]:
    """Children and heights, for two sequences that cannot coalesce below `floor`."""
    n = len(distance)
    children = np.zeros((capacity - 1, 2), int)
    heights = np.ones(capacity - 1)
    mass = weight + 1e-6
    floor = floor + np.diag(np.full(n, np.inf))
    total = np.where(weight > 0, distance / 2, 0.0) * mass
    node = np.arange(n)
    last = 0.0
    for j in range(n - 1):
        guess = np.maximum(total / mass, floor + theta * 0.1)
        a, b = np.unravel_index((guess + 0.1 * total / mass).argmin(), guess.shape)
        last = heights[j] = max(guess[a, b], last) + theta * rng.uniform(0.01, 0.1)
        children[j] = node[[a, b]]
        node[a] = capacity + j
        for table, merge in ((total, np.add), (mass, np.add), (floor, np.maximum)):
            table[a] = table[:, a] = merge(table[a], table[b])
        floor[b] = floor[:, b] = np.inf
    return children, heights
