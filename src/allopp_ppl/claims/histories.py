"""Sampled species histories in NumPy, and what each of them says of the polyploids."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from allopp_ppl.claims.flows import named_flows
from allopp_ppl.claims.parentage import has_parents, parentage
from allopp_ppl.trees.clades import tips_below
from allopp_ppl.trees.network import Network
from allopp_ppl.trees.newick import topology
from allopp_ppl.trees.taxa import Taxa

ARRAYS = ("parent", "height", "up", "lineage", "segment_height")
OPEN_SPREAD = 0.2  # the standard deviation of a uniform share is 0.29


class Statements(NamedTuple):
    """What follows from a network's topology alone. Equal statements have equal codes."""

    topology: Int[np.ndarray, "*draw"]
    parents: Int[np.ndarray, "*draw polyploid"]
    subgenomes_alike: Bool[np.ndarray, "*draw polyploid"]
    autopolyploid: Bool[np.ndarray, "*draw polyploid"]
    origin_nodes: Int[np.ndarray, "*draw origin node"]  # a passage, the speciation below it, and that above each strand


class OriginHeights(NamedTuple):
    """Of one hybridization in a polyploid's ancestry, and of the speciations that bound it."""

    species: str
    step: int  # 0 is the latest
    height: Float[np.ndarray, " draw"]
    low: Float[np.ndarray, " draw"]
    high: Float[np.ndarray, " draw"]

    @property
    def only_bounded(self) -> bool:
        """If its place between its bounds is about as open as under the prior, the data say no more than those."""
        return bool(((self.height - self.low) / (self.high - self.low)).std() > OPEN_SPREAD)


def _origin_nodes(network: Network, strands: list[int], width: int) -> Iterator[list[int]]:
    """For each hybridization that these strands reach. One that they reach by two ways comes twice."""
    if len(strands) == 1:
        return
    foot = lineage = network.origin(strands[0])
    while network.is_leg(foot):
        foot = network.under(foot)[0]
    above = [int(network.up[network.branch(each)[-1]]) for each in network.strands(lineage)]
    yield [int(network.up[lineage]), foot, *above, *above[:1] * (width - len(above))]
    for leg in network.legs(lineage):
        yield from _origin_nodes(network, network.strands(leg), width)


def by_frequency(codes: Int[np.ndarray, " draw"]) -> Int[np.ndarray, " draw"]:
    """Each draw's code as its rank in frequency. Of two that tie, the one drawn first comes first."""
    _, first, of_draw, counts = np.unique(codes, return_index=True, return_inverse=True, return_counts=True)
    return np.argsort(np.lexsort((first, -counts)))[of_draw]


class Histories:
    """The draws of all chains lie along one axis. `known` holds statements that were worked out for earlier draws."""

    def __init__(
        self,
        taxa: Taxa,
        species: Sequence[str],
        draws: Mapping[str, np.ndarray],
        known: dict[bytes, Statements] | None = None,
    ) -> None:
        self.taxa = taxa
        self.species = list(species)
        self.species_of_tips = [self.species[index] for index in taxa.species_of_tip]
        self.shape = draws["parent"].shape[:2]
        self.parent, self.height, self.up, self.lineage, self.segment_height = (
            draws[name].reshape(-1, draws[name].shape[2]) for name in ARRAYS
        )
        self.flows = named_flows(taxa, species, draws)
        self._known = {} if known is None else known

    def polyploids(self) -> dict[str, Int[np.ndarray, " subgenome"]]:
        """The tips of each polyploid species."""
        ranges = zip(self.species, self.taxa.first_tip, self.taxa.subgenomes, strict=True)
        return {name: first + np.arange(count) for name, first, count in ranges if count > 1}

    def network(self, draw: int) -> Network:
        """Without its θ."""
        thetas = np.ones(self.taxa.segments), np.ones(self.taxa.tips)
        return Network(self.up[draw], self.lineage[draw], self.segment_height[draw], *thetas)

    @cached_property
    def below(self) -> Bool[np.ndarray, "draw node tip"]:
        return tips_below(self.parent)

    @cached_property
    def crossings(self) -> Int[np.ndarray, "draw node"]:
        """The hybridizations on the branch above each node of the MUL-tree."""
        count = np.zeros(self.parent.shape, int)
        at = self.up[:, : self.taxa.nodes]
        while (is_leg := at >= self.taxa.nodes).any():
            count += is_leg
            at = np.where(is_leg, np.take_along_axis(self.up, at, 1), at)
        return count

    def origin(self, tip: int) -> Int[np.ndarray, " draw"]:
        """The lineage above a polyploid that ends in its latest hybridization."""
        every = np.arange(len(self.up))
        node = np.full(len(every), tip)
        while (goes_on := self.up[every, node] < self.taxa.nodes).any():
            node = np.where(goes_on, self.up[every, node], node)
        return self.lineage[every, node]

    def _statements_of(self, draw: int) -> Statements:
        taxa = self.taxa
        network = self.network(draw)
        polyploids = self.polyploids() if has_parents(taxa) else {}
        found = [parentage(taxa, network, self.species_of_tips, name) for name in polyploids]
        width = max(taxa.subgenomes)
        tips = polyploids.values() if taxa.is_network else ()
        nodes = [row for own in tips for row in _origin_nodes(network, own.tolist(), width)]
        return Statements(
            np.array(hash(topology(self.parent[draw], list(map(str, taxa.species_of_tip))))),
            np.array([hash(each.key) for each in found], int),
            np.array([each.subgenomes_alike for each in found], bool),
            np.array([each.autopolyploid for each in found], bool),
            np.array(nodes, np.int16).reshape(-1, 2 + width),
        )

    @cached_property
    def statements(self) -> Statements:
        keys = [row.tobytes() for row in np.hstack([self.up, self.lineage])]
        for stale in self._known.keys() - keys:
            del self._known[stale]
        for draw, key in enumerate(keys):
            if key not in self._known:
                self._known[key] = self._statements_of(draw)
        return Statements._make(map(np.array, zip(*map(self._known.get, keys), strict=True)))

    def origins(self) -> Iterator[OriginHeights]:
        """In the order of `Taxa.origins`."""
        every = np.arange(len(self.up))[:, None]
        heights = self.segment_height[every[:, :, None], self.statements.origin_nodes]
        start = 0
        for name, tips in self.polyploids().items() if self.taxa.is_network else ():
            own = heights[:, start : start + len(tips) - 1]
            start += len(tips) - 1
            own = own[every, own[:, :, 0].argsort(1)]
            for step in range(len(tips) - 1):
                yield OriginHeights(name, step, own[:, step, 0], own[:, step, 1], own[:, step, 2:].min(1))
