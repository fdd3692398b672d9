"""Gene trees in a species history: by msprime where θ is constant, and by inverting the hazard where it is linear."""

from collections.abc import Sequence
from math import comb, expm1, inf, log
from typing import NamedTuple

import msprime
import numpy as np
from jaxtyping import Float, Int

from allopp_ppl.simulation.history import Stretch, TrueHistory
from allopp_ppl.trees.network import Flow


class Genealogy(NamedTuple):
    """Node i < n is a sequence. The coalescences follow in order of height."""

    children: Int[np.ndarray, "coalescence 2"]
    height: Float[np.ndarray, " node"]
    rate: Float[np.ndarray, " node"] | float = 1.0  # the mean of the lineages' rates along the branch above
    taken: Int[np.ndarray, " sequence"] | int = 0  # a bit for each flow that its ancestors took


LONE = Genealogy(np.zeros((0, 2), int), np.zeros(1))


def _next_coalescence(rng: np.random.Generator, stretch: Stretch, now: float, lineages: int) -> float:
    slope = (stretch.theta_top - stretch.theta_bottom) / (stretch.top - stretch.bottom)
    theta = stretch.theta_bottom + slope * (now - stretch.bottom)
    wait = rng.exponential(1 / comb(lineages, 2))
    if slope and wait >= log(stretch.theta_top / theta) / slope:
        return inf
    return now + theta * (expm1(slope * wait) / slope if slope else wait)


def linear_coalescent(
    rng: np.random.Generator,
    branches: list[list[Stretch]],
    parent: np.ndarray,
    tip_of: Sequence[int],
    flows: Sequence[Flow] = (),
) -> Genealogy:
    """From each flow's height to the next, branch by branch from the tips up."""
    n = len(tip_of)
    joins = list[tuple[float, int, int]]()
    within: list[list[int]] = [[] for _ in parent]
    for sequence, tip in enumerate(tip_of):
        within[tip].append(sequence)
    taken = np.zeros(2 * n - 1, int)
    order = sorted(range(len(flows)), key=lambda number: flows[number].height)
    limits = [0.0, *(flows[number].height for number in order), inf]

    def branch_at(node: int, height: float) -> int:
        return node if height < branches[node][-1].top else branch_at(parent[node], height)

    for number, low, high in zip([*order, None], limits, limits[1:], strict=False):
        for node, branch in enumerate(branches):
            lineages = within[node]
            for stretch in branch:
                now = max(stretch.bottom, low)
                end = min(stretch.top, high)
                while (
                    now < end
                    and len(lineages) > 1
                    and (now := _next_coalescence(rng, stretch, now, len(lineages))) < end
                ):
                    joins.append(
                        (now, lineages.pop(rng.integers(len(lineages))), lineages.pop(rng.integers(len(lineages))))
                    )
                    lineages.append(n + len(joins) - 1)
            if branch[-1].top <= high and parent[node] != node:
                within[parent[node]] += lineages
                within[node] = []
        if number is not None:
            donor, receiver = (within[branch_at(tip, high)] for tip in flows[number][:2])
            for lineage in [each for each in receiver if rng.random() < flows[number].share]:
                receiver.remove(lineage)
                donor.append(lineage)
                taken[lineage] |= 1 << number

    for node, (_, *pair) in reversed(list(enumerate(joins, n))):
        taken[pair] |= taken[node]
    height = np.array([join[0] for join in joins])
    children = np.array([join[1:] for join in joins], int)
    rank = np.argsort(height, kind="stable")
    new_name = np.concatenate([np.arange(n), n + np.argsort(rank)])
    return Genealogy(
        new_name[children[rank]].reshape(-1, 2), np.concatenate([np.zeros(n), height[rank]]), taken=taken[:n]
    )


def constant_coalescent(rng: np.random.Generator, history: TrueHistory, tip_of: Sequence[int]) -> Genealogy:
    """msprime's generations are our heights, and its haploid population size is θ."""
    demography = msprime.Demography()
    n = len(tip_of)
    for node in range(len(history.parent)):
        demography.add_population(name=f"p{node}", initial_size=history.network.theta_tip[0])
    for node in sorted(range(history.taxa.tips, len(history.parent)), key=history.height.__getitem__):
        demography.add_population_split(
            history.height[node], derived=np.flatnonzero(history.parent[:-1] == node).tolist(), ancestral=node
        )
    samples = [msprime.SampleSet(1, population=int(tip)) for tip in tip_of]
    tables = msprime.sim_ancestry(samples, demography=demography, ploidy=1, random_seed=rng.integers(1, 2**32)).tables
    return Genealogy(
        tables.edges.child.reshape(n - 1, 2).astype(int), np.concatenate([np.zeros(n), tables.nodes.time[n:]])
    )


def _coalescent(rng: np.random.Generator, history: TrueHistory, tip_of: Sequence[int]) -> Genealogy:
    flows = history.network.flows
    if history.constant and len(tip_of) > 1 and not flows:
        return constant_coalescent(rng, history, tip_of)
    branches = history.stretches
    if history.constant:
        theta = history.network.theta_tip[0]
        branches = [[each._replace(theta_bottom=theta, theta_top=theta) for each in branch] for branch in branches]
    return linear_coalescent(rng, branches, history.parent, tip_of, flows)


def _with_paralogues(rng: np.random.Generator, history: TrueHistory, tip_of: Sequence[int]) -> Genealogy:
    """The tip after the last is that of the paralogues. They join one by one, above the root and all other coalescences."""
    n = len(tip_of)
    is_paralogue = np.equal(tip_of, history.taxa.tips)
    if not is_paralogue.any():
        return _coalescent(rng, history, tip_of)
    waiting = rng.permutation(np.flatnonzero(is_paralogue)).tolist()
    others = np.flatnonzero(~is_paralogue).tolist() or [waiting.pop()]
    inner = _coalescent(rng, history, [tip_of[sequence] for sequence in others]) if not is_paralogue.all() else LONE
    name = [*others, *range(n, n + len(others) - 1)]
    children = np.array(name)[inner.children].tolist()
    height = [*[0.0] * n, *inner.height[len(others) :]]
    top = name[-1]
    theta = history.stretches[-1][-1].theta_bottom
    while waiting:
        height.append(max(history.height[-1], height[top]) + rng.exponential(theta / comb(len(waiting) + 1, 2)))
        children.append([top, waiting.pop()])
        top = len(height) - 1
    taken = np.zeros(n, int)
    taken[others] = inner.taken
    return Genealogy(np.array(children), np.array(height), taken=taken)


def draw_genealogy(rng: np.random.Generator, history: TrueHistory, tip_of: Sequence[int]) -> Genealogy:
    genealogy = _with_paralogues(rng, history, tip_of)
    if history.network.rate is None:
        return genealogy
    height = genealogy.height.tolist()
    ways = list(
        zip(tip_of, np.broadcast_to(genealogy.taken, len(tip_of)).tolist(), strict=True)
    )  # of one sequence below each node
    rate = np.ones(len(height))
    for top, children in zip(height[len(tip_of) :], genealogy.children.tolist(), strict=True):
        for child in children:
            tip, taken = ways[child]
            rate[child] = history.substitutions_along(tip, taken, height[child], top) / (top - height[child])
        ways.append(ways[children[0]])
    return genealogy._replace(rate=rate)
