"""Give subgenomes the same names in every draw.

The names are exchangeable, so each draw's are permuted to match a reference in where the subgenomes sit in the MUL-tree.
The assignments take no part in this: matching on them would make two subgenomes look distinct that are not. The species'
names take none either, but for which of the matched subgenomes is then called A.
"""

from itertools import permutations

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.optimize import linear_sum_assignment

from allopp_ppl.trees.clades import tips_below
from allopp_ppl.trees.taxa import Taxa

ROUNDS = 5
BY_SEGMENT = ("up", "lineage", "segment_height", "segment_theta", "segment_rate")  # the last only with lineage rates
Features = Float[np.ndarray, "tree subgenome feature"]


def meeting_nodes(
    parent: np.ndarray, below: Bool[np.ndarray, "tree node tip"], tip: int
) -> Int[np.ndarray, "tree tip"]:
    """Where `tip` meets every tip."""
    every = np.arange(len(parent))
    node = np.full(len(parent), tip)
    meeting = np.full(below[:, 0].shape, -1)
    while (meeting < 0).any():
        meeting = np.where((meeting < 0) & below[every, node], node[:, None], meeting)
        node = parent[every, node]
    return meeting


def _best_orders(features: Features, reference: np.ndarray) -> Int[np.ndarray, "tree subgenome"]:
    gain = np.einsum("nf,tof->tno", reference, features)
    count = len(reference)
    if count > 4:
        return np.array([linear_sum_assignment(each, maximize=True)[1] for each in gain])
    orders = np.array(list(permutations(range(count))))
    return orders[gain[:, np.arange(count), orders].sum(2).round(10).argmax(1)]


def _matched(features: Features) -> Int[np.ndarray, "tree subgenome"]:
    """Like k-means, from the most typical draw."""
    shapes = np.sort(features, 1)
    reference = features[((shapes - shapes.mean(0)) ** 2).sum((1, 2)).round(10).argmin()]
    for _ in range(ROUNDS):
        order = _best_orders(features, reference)
        reference = np.take_along_axis(features, order[:, :, None], 1).mean(0)
    return order


def align(taxa: Taxa, parent: np.ndarray, height: np.ndarray) -> Int[np.ndarray, "tree tip"]:
    """For each draw, the tip that takes each name.

    A subgenome is known by the heights at which it meets the nearest subgenome of every other species, and each subgenome
    of the species that are matched already. Those whose subgenomes differ most go first."""
    below = tips_below(parent)
    every = np.arange(len(parent))[:, None]
    relative = height / height[:, -1:]
    source = np.tile(np.arange(taxa.tips), (len(parent), 1))
    letter = np.arange(taxa.tips) - taxa.first_tip[taxa.species_of_tip]

    def meetings(species: int) -> tuple[Features, Features]:
        own = np.flatnonzero(taxa.species_of_tip == species)
        by_tip = np.stack([relative[every, meeting_nodes(parent, below, tip)] for tip in own.tolist()], 1)
        by_tip[:, np.arange(len(own)), own] = 1.0
        return by_tip, np.minimum.reduceat(by_tip, taxa.first_tip, 2)

    named = np.zeros(taxa.tips, bool)
    for species in sorted(range(taxa.diploids, len(taxa.subgenomes)), key=lambda each: -meetings(each)[1].var(1).sum()):
        by_tip, by_species = meetings(species)
        by_tip = np.take_along_axis(by_tip, source[:, None, :], 2)
        order = _matched(np.concatenate([by_species, by_tip[:, :, named]], 2))
        # A is the one nearest the first diploids or, failing that, nearest the other species' A.
        emphasis = np.where(
            np.arange(taxa.tips) < taxa.diploids, 1 / (1.0 + np.arange(taxa.tips)), -1e-4 * letter * named
        )
        own = taxa.species_of_tip == species
        source[:, own] = (
            taxa.first_tip[species] + order[:, np.argsort(by_tip[every, order].mean(0) @ emphasis, kind="stable")]
        )
        named |= own
    return source


def renumbering(taxa: Taxa, parent: np.ndarray, source: Int[np.ndarray, "tree tip"]) -> Int[np.ndarray, "tree node"]:
    """The old node for each new number, so that draws with the same named topology get the same numbers."""
    below = np.take_along_axis(tips_below(parent)[:, taxa.tips :], source[:, None, :], 2)
    return np.concatenate([source, taxa.tips + np.argsort(below.sum(2) * taxa.tips + below.argmax(2), 1)], 1)


def renamed(taxa: Taxa, draws: dict[str, np.ndarray], source: np.ndarray) -> dict[str, np.ndarray]:
    """The arrays of the history and the assignment, with the one leading axis draw, under those names."""
    every = np.arange(len(source))[:, None]
    passages = np.tile(np.arange(taxa.nodes, taxa.segments), (len(source), 1))
    old = np.hstack([renumbering(taxa, draws["parent"], source), passages])
    new = np.argsort(old, 1).astype(np.int16)
    moved = {name: draws[name][every, old] for name in BY_SEGMENT if name in draws}
    lowest = np.full_like(new, taxa.segments)
    np.minimum.at(lowest, (every, moved["lineage"]), np.arange(taxa.segments, dtype=np.int16))
    new_tip = np.pad(new[:, : taxa.tips], ((0, 0), (0, 1)), constant_values=taxa.tips)  # a paralogue stays one
    if "flow_tips" in draws:
        moved["flow_tips"] = np.take_along_axis(draws["flow_tips"], source[:, None, None, :], 3)
    return moved | {
        "up": new[every, moved["up"]],
        "lineage": lowest[every, moved["lineage"]],
        "parent": new[every, draws["parent"][every, old[:, : taxa.nodes]]],
        "height": moved["segment_height"][:, : taxa.nodes],
        "tip_of": new_tip[every, draws["tip_of"].reshape(len(source), -1)].reshape(draws["tip_of"].shape),
        "site:theta_tip": draws["site:theta_tip"] if taxa.is_network else draws["site:theta_tip"][every, source],
    }
