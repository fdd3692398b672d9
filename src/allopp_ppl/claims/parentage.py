"""Each polyploid's parents in one species history."""

from collections.abc import Iterator
from typing import NamedTuple

from allopp_ppl.trees.network import Network
from allopp_ppl.trees.taxa import Taxa


class Parent(NamedTuple):
    """Either the sampled species nearest to a leg, or the parents of the unsampled polyploid that it comes from."""

    relatives: tuple[str, ...]
    parents: tuple["Parent", ...]
    subgenomes: int
    join: int  # the node at which it meets those relatives
    bounds: tuple[int, ...]  # the first speciation on each strand of its hybridization
    shared: bool  # another subgenome of the species is at least as close to them
    leg: int = -1  # the lineage by which it meets the other parent, in a network

    @property
    def key(self) -> tuple:
        """Sampled parents first, and of those the higher ploidy."""
        return not self.relatives, -self.subgenomes, self.relatives, tuple(parent.key for parent in self.parents)

    @property
    def lineage(self) -> tuple[str, ...]:
        """The sampled species by which it is named."""
        return tuple(sorted({name for leaf in self.leaves() for name in leaf.relatives}))

    def leaves(self) -> Iterator["Parent"]:
        yield from (leaf for parent in self.parents for leaf in parent.leaves()) if self.parents else (self,)


def _ordered(parents: list[Parent]) -> tuple[Parent, ...]:
    return tuple(sorted(parents, key=lambda parent: (parent.key, parent.shared)))


def _in_network(network: Network, names: list[str], species: str, lineage: int) -> tuple[Parent, ...]:
    """The two parents of the hybridization in which this lineage ends."""
    parents = []
    ends = [int(network.up[network.branch(strand)[-1]]) for strand in network.strands(lineage)]
    for leg in network.legs(lineage):
        node = leg
        count = len(network.strands(node))
        while (
            not (tips := network.tips_below(node, sampled_only=True))
            and not network.legs(node)
            and node != network.root
        ):
            node = int(network.up[node])
        relatives = tuple(sorted(names[tip] for tip in tips))
        above = _in_network(network, names, species, node) if not relatives and node != network.root else ()
        copies = sum(names[tip] == species for tip in network.tips_below(node))
        parents.append(Parent(relatives, above, count, node, tuple(ends), copies > 1, leg))
    return _ordered(parents)


def _in_mul_tree(network: Network, names: list[str], species: str, diploids: int) -> tuple[Parent, ...]:
    parents = []
    for node in (tip for tip, name in enumerate(names) if name == species):
        while min(tips := network.tips_below(node)) >= diploids:
            node = int(network.up[node])
        relatives = tuple(sorted(names[tip] for tip in tips if tip < diploids))
        parents.append(Parent(relatives, (), 1, node, (node,), sum(names[tip] == species for tip in tips) > 1))
    return _ordered(parents)


def _joins_own_legs(network: Network, names: list[str], species: str) -> bool:
    """Whether two legs of the species' origin join each other before anything else."""
    legs = [node for node in range(network.root + 1, len(network.up)) if not network.is_leg(network.up[node])]
    ends = [network.up[leg] for leg in legs if any(names[tip] == species for tip in network.tips_below(leg))]
    return len(set(ends)) < len(ends)


class Parentage(NamedTuple):
    parents: tuple[Parent, ...]
    autopolyploid: bool  # two legs of the origin join each other first

    @property
    def key(self) -> tuple:
        """Two histories make the same statement if they have the same key."""
        return tuple(parent.key for parent in self.parents)

    @property
    def leaves(self) -> list[Parent]:
        return [leaf for parent in self.parents for leaf in parent.leaves()]

    @property
    def subgenomes_alike(self) -> bool:
        """Whether two subgenomes stand alike to every sampled relative, as in scenario C."""
        joins = [leaf.join for leaf in self.leaves]
        return len(set(joins)) < len(joins)


def parentage(taxa: Taxa, network: Network, names: list[str], species: str) -> Parentage:
    """`names` has the species of each tip."""
    if not taxa.is_network:
        return Parentage(_in_mul_tree(network, names, species, taxa.diploids), False)
    parents = _in_network(network, names, species, network.origin(names.index(species)))
    return Parentage(parents, _joins_own_legs(network, names, species))


def has_parents(taxa: Taxa) -> bool:
    """A MUL-tree's parents are the diploids nearest to its subgenomes."""
    return taxa.is_network or taxa.diploids > 0


def is_foregone(taxa: Taxa, subgenomes: int) -> bool:
    """Whether every history gives such a species the same parents: every leg has the same nearest diploid, or none, and no
    polyploid can be a parent."""
    is_simple = not taxa.is_network or subgenomes == 2 or (subgenomes == 3 and 2 not in taxa.subgenomes)
    return taxa.diploids < 2 and is_simple
