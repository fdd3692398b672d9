"""Clades of many sampled trees at once, in NumPy. In every tree a parent has a higher number than its children."""

import numpy as np
from jaxtyping import Bool, Int, Shaped, UInt64


def parents_from(children: Int[np.ndarray, "tree inner 2"]) -> Int[np.ndarray, "tree node"]:
    """The root is its own parent."""
    tips = children.shape[1] + 1
    parent = np.full((len(children), 2 * tips - 1), 2 * tips - 2)
    inner = np.repeat(np.arange(tips, 2 * tips - 1), 2)
    np.put_along_axis(parent, children.reshape(len(parent), -1), inner[None, :], 1)
    return parent


def sum_below(
    parent: Int[np.ndarray, "tree node"], at_tips: Shaped[np.ndarray, "tip *value"]
) -> Shaped[np.ndarray, "tree node *value"]:
    trees, nodes = parent.shape
    total = np.zeros((trees, nodes, *at_tips.shape[1:]), at_tips.dtype)
    every = np.arange(trees)
    total[:, : len(at_tips)] = at_tips
    for node in range(nodes - 1):
        total[every, parent[:, node]] += total[:, node]
    return total


def tips_below(parent: Int[np.ndarray, "tree node"]) -> Bool[np.ndarray, "tree node tip"]:
    return sum_below(parent, np.eye((parent.shape[1] + 1) // 2, dtype=bool))


def clade_codes(
    parent: Int[np.ndarray, "tree node"], label_of_tip: Int[np.ndarray, " tip"]
) -> UInt64[np.ndarray, "tree node"]:
    """A code for the labels below each node, repeats counted: a sum of random 64-bit numbers, one for each label."""
    codes = np.random.default_rng(0).integers(2**64, size=label_of_tip.max() + 1, dtype=np.uint64)
    return sum_below(parent, codes[label_of_tip])


def clade_shares(codes: UInt64[np.ndarray, "tree node"]) -> tuple[UInt64[np.ndarray, " clade"], np.ndarray]:
    """The distinct codes, and the share of the trees that have each at least once."""
    ordered = np.sort(codes, 1)
    is_new = np.insert(ordered[:, 1:] != ordered[:, :-1], 0, True, 1)
    distinct, counts = np.unique(ordered[is_new], return_counts=True)
    return distinct, counts / len(codes)
