"""Give subgenomes the same names in every draw.

The names are exchangeable, so each draw's are permuted to match a reference in where the subgenomes sit in the MUL-tree.
The assignments take no part in this: matching on them would make two subgenomes look distinct that are not.
"""

from itertools import permutations

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.optimize import linear_sum_assignment

from allopp_ppl.trees.clades import tips_below
from allopp_ppl.trees.taxa import Taxa

ROUNDS = 4


def meeting_nodes(
    parent: np.ndarray, below: Bool[np.ndarray, "tree node tip"], tip: int
) -> Int[np.ndarray, "tree tip"]:
    """Where `tip` meets every tip."""
    every, node = np.arange(len(parent)), np.full(len(parent), tip)
    meeting = np.full(below[:, 0].shape, -1)
    while (meeting < 0).any():
        meeting = np.where((meeting < 0) & below[every, node], node[:, None], meeting)
        node = parent[every, node]
    return meeting


def subtree_roots(parent: np.ndarray, twin: np.ndarray) -> Int[np.ndarray, "tree node"]:
    """For each node of a tetraploid subtree, the root of its copy. Other nodes give themselves."""
    every, root = np.arange(len(parent)), np.tile(np.arange(parent.shape[1]), (len(parent), 1))
    for node in reversed(range(parent.shape[1] - 1)):
        above = parent[:, node]
        root[:, node] = np.where(twin[every, above] != above, root[every, above], node)
    return root


def _best_orders(
    features: Float[np.ndarray, "tree subgenome feature"], reference: np.ndarray
) -> Int[np.ndarray, "tree subgenome"]:
    gain, count = np.einsum("nf,tof->tno", reference, features), len(reference)
    if count > 4:
        return np.array([linear_sum_assignment(each, maximize=True)[1] for each in gain])
    orders = np.array(list(permutations(range(count))))
    return orders[gain[:, np.arange(count), orders].sum(2).round(12).argmax(1)]


def align(taxa: Taxa, parent: np.ndarray, twin: np.ndarray, height: np.ndarray) -> Int[np.ndarray, "tree tip"]:
    """For each draw, the tip that takes each name. Species are named in turn, each by its place among those before it."""
    below, root, every = tips_below(parent), subtree_roots(parent, twin), np.arange(len(parent))[:, None]
    source = np.tile(np.arange(taxa.tips), (len(parent), 1))
    letter = np.arange(taxa.tips) - taxa.first_tip[taxa.species_of_tip]
    # Subgenome A is the one nearest the first diploids or, failing that, nearest the other species' A.
    emphasis = np.where(np.arange(taxa.tips) < taxa.diploids, 1 / (1.0 + np.arange(taxa.tips)), -1e-4 * letter)
    for first, count in zip(taxa.first_tip[taxa.diploids :], taxa.subgenomes[taxa.diploids :], strict=True):
        own = first + np.arange(count)
        meetings = [meeting_nodes(parent, below, tip)[every, source[:, :first]] for tip in own]
        features = np.stack([height[every, meeting] / height[:, -1:] for meeting in meetings], 1)
        order = np.argsort(features @ emphasis[:first], 1, kind="stable")
        for _ in range(ROUNDS):
            reference = features[every, order].mean(0)
            order = _best_orders(features, reference[np.argsort(reference @ emphasis[:first], kind="stable")])
        if taxa.is_network and first > taxa.diploids:  # within one origin, a name goes with a leg
            named = source[:, taxa.diploids : first : 2]
            follows = (root[every, named][:, :, None] == root[:, None, own]).any(1)
            order = np.where(follows.any(1, keepdims=True), np.stack([follows[:, 1], follows[:, 0]], 1), order)
        source[:, own] = first + order
    return source


def renumbering(taxa: Taxa, parent: np.ndarray, source: Int[np.ndarray, "tree tip"]) -> Int[np.ndarray, "tree node"]:
    """The old node for each new number, so that draws with the same named topology get the same numbers."""
    below = np.take_along_axis(tips_below(parent)[:, taxa.tips :], source[:, None, :], 2)
    return np.concatenate([source, taxa.tips + np.argsort(below.sum(2) * taxa.tips + below.argmax(2), 1)], 1)
