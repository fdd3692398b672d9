"""One tree to stand for many: always a topology that the chain visited, with each clade's median height."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from allopp_ppl.claims.flows import LIKELY, NamedFlow, either_holds, ends_of, joins_sisters, pictures
from allopp_ppl.results.posterior import Posterior, hpd
from allopp_ppl.results.summaries.frequencies import classify
from allopp_ppl.trees.clades import clade_codes, clade_shares, parents_from
from allopp_ppl.trees.network import Flow, Network

DOMINANT = 0.1  # a network so probable is shown itself; otherwise the draw with the most credible clades is
GENE_DRAWS = 400
LEAST_BRANCH = 0.01  # of the height at its foot


class Origin(NamedTuple):
    lineage: int  # the one that ends in it
    branches: tuple[int, ...]  # the nodes of the MUL-tree whose branches cross it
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
    network: Network | None = None  # with these heights

    def children(self, node: int) -> list[int]:
        return [child for child in np.flatnonzero(self.parent == node).tolist() if child != node]


def _summarise(
    labels: list[str], parent: np.ndarray, height: np.ndarray, codes: np.ndarray, allowed: np.ndarray | bool = True
) -> tuple[int, SummaryTree]:
    distinct, share = clade_shares(codes)
    support = share[np.searchsorted(distinct, codes)]
    draw = int(np.where(allowed, np.log(support).sum(1), -np.inf).argmax())
    median = np.zeros(parent.shape[1])
    interval = np.zeros((parent.shape[1], 2))
    for node in range(len(labels), parent.shape[1]):
        heights = height[codes == codes[draw, node]]
        median[node] = np.median(heights)
        interval[node] = hpd(heights)
    return draw, SummaryTree(labels, parent[draw], median, interval, support[draw])


def _lift(tree: SummaryTree) -> None:
    """Medians come from different draws, so a parent's can lie below its child's."""
    for node, above in enumerate(tree.parent[:-1]):
        tree.height[above] = max(tree.height[above], tree.height[node])


def _lineage_codes(posterior: Posterior) -> np.ndarray:
    """Of the species below all strands of each node's lineage."""
    taxa = posterior.taxa
    every = np.arange(len(posterior.up))[:, None]
    codes = np.pad(clade_codes(posterior.parent, taxa.species_of_tip), ((0, 0), (0, taxa.passages)))
    draw, node = np.nonzero(posterior.up >= taxa.nodes)
    for _ in range(max(taxa.subgenomes) - 1):
        codes[draw, posterior.up[draw, node]] = codes[draw, node]
    total = np.zeros_like(codes)
    np.add.at(total, (every, posterior.lineage), codes)
    return total[every, posterior.lineage]


def _placed(posterior: Posterior, flow: NamedFlow, network: Network, unit: np.ndarray | None) -> Flow:
    """At its median height, or as near to it as the summary network has both its ends."""
    trees = posterior.groups["trees"]
    donor, receiver = flow.of(trees["flow_tips"].values).mean(0).argmax(1).tolist()
    median = np.median(flow.of(trees["flow_height"].values) * (1.0 if unit is None else unit[flow.holds]))
    heights = np.linspace(0, network.height[network.root], 202)[1:-1]
    flows = [
        Flow(donor, receiver, height, float(np.median(flow.of(trees["flow_share"].values))))
        for height in (median, *heights)
    ]
    return min(
        flows,
        key=lambda each: (
            ends_of(posterior.taxa, posterior.species, network, each) != flow.ends,
            abs(each.height - median),
        ),
    )


def _shown_flows(posterior: Posterior, draw: int) -> list[NamedFlow]:
    """Of two descriptions of a likely flow, the one that suits this draw's tree."""
    names = posterior.taxa, posterior.species
    return [
        min(picture, key=lambda flow: joins_sisters(*names, posterior.parent[[draw]], flow.ends)[0])
        for picture in pictures(*names, posterior.parent, posterior.flows)
        if either_holds(picture).mean() >= LIKELY
    ]


def species_tree(posterior: Posterior, unit: Float[np.ndarray, " draw"] | None = None) -> SummaryTree:
    """Heights are at the reference locus, times each draw's `unit`."""
    taxa = posterior.taxa
    _, kind = classify(posterior, posterior.taxa.is_network)
    heights = posterior.segment_height * (1.0 if unit is None else unit[:, None])
    codes = clade_codes(posterior.parent, np.arange(taxa.tips))
    allowed = (kind == 0) | ((kind == 0).mean() < DOMINANT)
    draw, tree = _summarise(posterior.tips, posterior.parent, heights[:, : taxa.nodes], codes, allowed)
    network = replace(posterior.network(draw), height=np.pad(tree.height, (0, taxa.passages)))
    groups = _lineage_codes(posterior)
    tops = np.take_along_axis(heights, posterior.up, 1)
    if taxa.lineage_rates:
        kind_of = 2 * groups + (np.arange(taxa.segments) >= taxa.nodes)  # a leg has the species of the lineage below it
        rates = posterior.trees("segment_rate")
        network = replace(network, rate=np.array([np.median(rates[kind_of == own]) for own in kind_of[draw]]))
    found = {}
    for lineage in network.hybridizations:
        same = (posterior.up >= taxa.nodes) & (groups == groups[draw, lineage])
        network.height[network.up[network.strands(lineage)]] = np.median(tops[same])
        found[lineage] = hpd(tops[same]), float(same.any(1).mean())
    # Medians come from different draws. Events are lifted in the order that they have in the chosen one.
    for node in np.argsort(posterior.segment_height[draw], kind="stable").tolist():
        if under := network.under(node):
            tied = network.up[network.strands(under[0])]
            network.height[tied] = max(network.height[tied].mean(), *(network.height[under] * (1 + LEAST_BRANCH)))
    network.flows = tuple(_placed(posterior, flow, network, unit) for flow in _shown_flows(posterior, draw))
    origins = tuple(
        Origin(
            lineage,
            tuple(node for node in range(taxa.nodes) if set(network.branch(node)) & set(network.strands(lineage))),
            float(network.height[network.up[lineage]]),
            *found[lineage],
        )
        for lineage in network.hybridizations
    )
    return tree._replace(height=network.height[: taxa.nodes], origins=origins, network=network)


def gene_tree(posterior: Posterior, locus: int) -> SummaryTree:
    samples = posterior.data.loci[locus].samples
    every = slice(None, None, -(-len(posterior.parent) // GENE_DRAWS))
    n = len(samples)
    children, height = posterior.gene_trees(locus, every)
    parent = parents_from(children)
    height = np.pad(height.astype(float), ((0, 0), (n, 0)))
    _, tree = _summarise([sample.sequence for sample in samples], parent, height, clade_codes(parent, np.arange(n)))
    _lift(tree)
    return tree
