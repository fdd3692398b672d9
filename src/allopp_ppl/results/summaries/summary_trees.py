"""One tree to stand for many: always a topology that the chain visited, with each clade's median height."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from allopp_ppl.results.posterior import Posterior, hpd
from allopp_ppl.results.summaries.frequencies import classify
from allopp_ppl.trees.clades import clade_codes, clade_shares

DOMINANT = 0.1  # a network so probable is shown itself; otherwise the draw with the most credible clades is
GENE_DRAWS = 400


class Origin(NamedTuple):
    legs: tuple[int, int]
    height: float
    interval: tuple[float, float]
    support: float  # that just these species share one hybridization


class SummaryTree(NamedTuple):
    labels: list[str]
    parent: Int[np.ndarray, " node"]
    height: Float[np.ndarray, " node"]
    interval: Float[np.ndarray, "node 2"]
    support: Float[np.ndarray, " node"]
    origins: tuple[Origin, ...] = ()

    def children(self, node: int) -> list[int]:
        return [child for child in np.flatnonzero(self.parent == node).tolist() if child != node]


def _summarise(
    labels: list[str], parent: np.ndarray, height: np.ndarray, codes: np.ndarray, allowed: np.ndarray | bool = True
) -> tuple[int, SummaryTree]:
    distinct, share = clade_shares(codes)
    support = share[np.searchsorted(distinct, codes)]
    draw = int(np.where(allowed, np.log(support).sum(1), -np.inf).argmax())
    median, interval = np.zeros(parent.shape[1]), np.zeros((parent.shape[1], 2))
    for node in range(len(labels), parent.shape[1]):
        heights = height[codes == codes[draw, node]]
        median[node], interval[node] = np.median(heights), hpd(heights)
    return draw, SummaryTree(labels, parent[draw], median, interval, support[draw])


def _lift(tree: SummaryTree, floor: np.ndarray) -> None:
    """Medians come from different draws, so a parent's can lie below its child's."""
    for node, above in enumerate(tree.parent[:-1]):
        tree.height[above] = max(tree.height[above], tree.height[node], floor[node])


def species_tree(posterior: Posterior) -> SummaryTree:
    _, kind = classify(posterior, posterior.taxa.is_network)
    codes = clade_codes(posterior.parent, np.arange(posterior.taxa.tips))
    draw, tree = _summarise(
        posterior.tips, posterior.parent, posterior.height, codes, (kind == 0) | ((kind == 0).mean() < DOMINANT)
    )
    twin, floor, origins = posterior.twin[draw], np.zeros(len(tree.parent)), []
    tree.height[:] = (tree.height + tree.height[twin]) / 2
    _lift(tree, floor)
    groups = clade_codes(posterior.parent, posterior.taxa.species_of_tip)
    for leg in np.flatnonzero(posterior.is_leg[draw] & (twin > np.arange(len(twin)))):
        same = posterior.is_leg & (groups == groups[draw, leg])
        heights = posterior.hybrid_height[same]
        floor[[leg, twin[leg]]] = max(np.median(heights), tree.height[leg])
        origins.append(Origin((int(leg), int(twin[leg])), float(floor[leg]), hpd(heights), float(same.any(1).mean())))
    _lift(tree, floor)
    return tree._replace(origins=tuple(origins))


def gene_tree(posterior: Posterior, locus: int) -> SummaryTree:
    samples, every = posterior.data.loci[locus].samples, slice(None, None, -(-len(posterior.parent) // GENE_DRAWS))
    n, children = len(samples), posterior.trees("gene_children")[every, locus]
    children = np.where(children > children.shape[1], children - (children.shape[1] + 1) + n, children)[:, : n - 1]
    parent = np.full((len(children), 2 * n - 1), 2 * n - 2)
    np.put_along_axis(parent, children.reshape(len(parent), -1), np.repeat(np.arange(n, 2 * n - 1), 2)[None, :], 1)
    height = np.pad(posterior.trees("gene_height")[every, locus, : n - 1].astype(float), ((0, 0), (n, 0)))
    _, tree = _summarise([sample.sequence for sample in samples], parent, height, clade_codes(parent, np.arange(n)))
    _lift(tree, np.zeros(2 * n - 1))
    return tree
