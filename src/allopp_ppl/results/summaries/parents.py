"""Each polyploid's parental lineages, in words."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from allopp_ppl.results.posterior import Posterior
from allopp_ppl.trees.network import Network

# The data can show that a parent is unsampled only by one leg leaving its relative clearly earlier than the other does:
# by this factor, in this share of the draws.
EARLIER, CLEARLY = 1.25, 0.95
ALTERNATIVES, RAREST = 4, 0.02


class Parent(NamedTuple):
    """Either the sampled species nearest to a leg, or the parents of the unsampled polyploid that it comes from."""

    relatives: tuple[str, ...]
    parents: tuple["Parent", ...]
    subgenomes: int
    join: int  # the node at which it meets those relatives
    bounds: tuple[int, ...]  # the first speciation on each strand of its hybridization
    shared: bool  # another subgenome of the species is at least as close to them

    @property
    def key(self) -> tuple:
        """Sampled parents first, and of those the higher ploidy."""
        return not self.relatives, -self.subgenomes, self.relatives, tuple(parent.key for parent in self.parents)

    def leaves(self) -> Iterator["Parent"]:
        yield from (leaf for parent in self.parents for leaf in parent.leaves()) if self.parents else (self,)


def _ordered(parents: list[Parent]) -> tuple[Parent, ...]:
    return tuple(sorted(parents, key=lambda parent: (parent.key, parent.shared)))


def _in_network(network: Network, names: list[str], species: str, lineage: int) -> tuple[Parent, ...]:
    """The two parents of the hybridization in which this lineage ends."""
    parents, ends = [], [int(network.up[network.branch(strand)[-1]]) for strand in network.strands(lineage)]
    for node in network.legs(lineage):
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
        parents.append(Parent(relatives, above, count, node, tuple(ends), copies > 1))
    return _ordered(parents)


def _in_mul_tree(network: Network, names: list[str], species: str, diploids: int) -> tuple[Parent, ...]:
    parents = []
    for node in (tip for tip, name in enumerate(names) if name == species):
        while min(tips := network.tips_below(node)) >= diploids:
            node = int(network.up[node])
        relatives = tuple(sorted(names[tip] for tip in tips if tip < diploids))
        parents.append(Parent(relatives, (), 1, node, (node,), sum(names[tip] == species for tip in tips) > 1))
    return _ordered(parents)


def _lineage(relatives: tuple[str, ...], unsampled: bool) -> str:
    if not relatives:
        return "an unsampled diploid"
    if len(relatives) > 4:
        relatives = (*relatives[:3], f"{len(relatives) - 3} others")
    name = relatives[0] if len(relatives) == 1 else f"the ancestor of {', '.join(relatives[:-1])} and {relatives[-1]}"
    return f"an unsampled relative of {name}" if unsampled else name


def _told(parents: tuple[Parent, ...], unsampled: Iterator[bool]) -> tuple[str, list[list[str]]]:
    """`unsampled` runs over the leaves. Those come late, or "a relative of a × b" would read as a relative of the hybrid."""
    parts = []
    for parent in parents:
        if parent.parents:
            words, lineages = _told(parent.parents, unsampled)
            parts.append((1, f"({words})", lineages))
        else:
            flag = next(unsampled)
            parts.append((2 * flag, _lineage(parent.relatives, flag), [list(parent.relatives)]))
    parts.sort(key=lambda part: part[0])
    return " × ".join(part[1] for part in parts), [lineage for part in parts for lineage in part[2]]


def _joins_own_legs(network: Network, names: list[str], species: str) -> bool:
    """Whether two legs of the species' origin join each other before anything else."""
    legs = [node for node in range(network.root + 1, len(network.up)) if not network.is_leg(network.up[node])]
    ends = [network.up[leg] for leg in legs if any(names[tip] == species for tip in network.tips_below(leg))]
    return len(set(ends)) < len(ends)


def _parents_of(posterior: Posterior, species: str, networks: list[Network], example: np.ndarray) -> dict[str, Any]:
    taxa, names, tips = posterior.taxa, posterior.species_of_tips, posterior.polyploids()[species]
    found = [
        _in_network(network, names, species, network.origin(tips[0]))
        if taxa.is_network
        else _in_mul_tree(network, names, species, taxa.diploids)
        for network in networks
    ]
    kinds: dict[tuple, int] = {}
    choice = np.array([kinds.setdefault(tuple(parent.key for parent in each), len(kinds)) for each in found])[example]
    leaves = [[leaf for parent in each for leaf in parent.leaves()] for each in found]

    alternatives: list[dict[str, Any]] = []
    for index in np.argsort(-np.bincount(choice), kind="stable")[:ALTERNATIVES]:
        draws = np.flatnonzero(holds := choice == index)
        if not alternatives or holds.mean() >= RAREST:
            rows = [leaves[each] for each in example[draws]]
            shared = np.array([[leaf.shared for leaf in row] for row in rows])
            earlier = np.array(
                [
                    [height[leaf.join] > EARLIER * min(height[end] for end in leaf.bounds) for leaf in row]
                    for row, height in zip(rows, posterior.segment_height[draws].tolist(), strict=True)
                ]
            )
            unsampled = (shared.mean(0) > 0.5) | (earlier.mean(0) >= CLEARLY)
            words, lineages = _told(found[example[draws[0]]], iter(unsampled.tolist()))
            by_chain = holds.reshape(posterior.shape).mean(1).tolist()
            alternatives.append({"words": words, "lineages": lineages, **posterior.chance(holds), "by_chain": by_chain})
    best = alternatives[0]
    alike = np.array([len({leaf.join for leaf in each}) < len(each) for each in leaves])
    row = {
        "species": species,
        "statement": f"{species} = {best['words']}, p = {best['probability']:.2f}",
        "alternatives": alternatives,
        "subgenomes_alike": float(alike[example].mean()),
    }
    if taxa.is_network:
        row["autopolyploid"] = float(
            np.array([_joins_own_legs(each, names, species) for each in networks])[example].mean()
        )
    return row


def parents(posterior: Posterior) -> list[dict[str, Any]]:
    """`subgenomes_alike` is the probability that two subgenomes stand alike to every sampled relative, as in scenario C, and
    `autopolyploid` that two legs of the origin join each other first."""
    if not posterior.taxa.diploids and not posterior.taxa.is_network:
        return []
    _, draws, example = np.unique(
        np.hstack([posterior.up, posterior.lineage]), axis=0, return_index=True, return_inverse=True
    )
    networks = [posterior.network(draw) for draw in draws]
    return [_parents_of(posterior, name, networks, example.ravel()) for name in posterior.polyploids()]
