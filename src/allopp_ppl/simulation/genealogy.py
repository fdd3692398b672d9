"""Gene trees in a species history: by msprime where θ is constant, and by inverting the hazard where it is linear."""

from collections.abc import Sequence
from math import comb, expm1, inf, log
from typing import NamedTuple

import msprime
import numpy as np
from jaxtyping import Float, Int

from allopp_ppl.simulation.history import Stretch, TrueHistory


class Genealogy(NamedTuple):
    """Node i < n is a sequence. The coalescences follow in order of height."""

    children: Int[np.ndarray, "coalescence 2"]
    height: Float[np.ndarray, " node"]
    rate: Float[np.ndarray, " node"] | float = 1.0  # the mean of the lineages' rates along the branch above


def _next_coalescence(rng: np.random.Generator, stretch: Stretch, now: float, lineages: int) -> float:
    slope = (stretch.theta_top - stretch.theta_bottom) / (stretch.top - stretch.bottom)
    theta = stretch.theta_bottom + slope * (now - stretch.bottom)
    wait = rng.exponential(1 / comb(lineages, 2))
    if slope and wait >= log(stretch.theta_top / theta) / slope:
        return inf
    return now + theta * (expm1(slope * wait) / slope if slope else wait)


def linear_coalescent(
    rng: np.random.Generator, branches: list[list[Stretch]], parent: np.ndarray, tip_of: Sequence[int]
) -> Genealogy:
    n = len(tip_of)
    joins = list[tuple[float, int, int]]()
    entering: list[list[int]] = [[] for _ in parent]
    for sequence, tip in enumerate(tip_of):
        entering[tip].append(sequence)
    for node, branch in enumerate(branches):
        lineages = entering[node]
        for stretch in branch:
            now = stretch.bottom
            while len(lineages) > 1 and (now := _next_coalescence(rng, stretch, now, len(lineages))) < stretch.top:
                joins.append(
                    (now, lineages.pop(rng.integers(len(lineages))), lineages.pop(rng.integers(len(lineages))))
                )
                lineages.append(n + len(joins) - 1)
        entering[parent[node]] += lineages
    height = np.array([join[0] for join in joins])
    children = np.array([join[1:] for join in joins])
    order = np.argsort(height, kind="stable")
    new_name = np.concatenate([np.arange(n), n + np.argsort(order)])
    return Genealogy(new_name[children[order]], np.concatenate([np.zeros(n), height[order]]))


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
    if len(tip_of) == 1:
        return Genealogy(np.zeros((0, 2), int), np.zeros(1))
    if history.constant:
        return constant_coalescent(rng, history, tip_of)
    return linear_coalescent(rng, history.stretches, history.parent, tip_of)


def _with_paralogues(rng: np.random.Generator, history: TrueHistory, tip_of: Sequence[int]) -> Genealogy:
    """The tip after the last is that of the paralogues. They join one by one, above the root and all other coalescences."""
    n = len(tip_of)
    is_paralogue = np.equal(tip_of, history.taxa.tips)
    if not is_paralogue.any():
        return _coalescent(rng, history, tip_of)
    waiting = rng.permutation(np.flatnonzero(is_paralogue)).tolist()
    others = np.flatnonzero(~is_paralogue).tolist() or [waiting.pop()]
    inner = _coalescent(rng, history, [tip_of[sequence] for sequence in others])
    name = [*others, *range(n, n + len(others) - 1)]
    children = np.array(name)[inner.children].tolist()
    height = [*[0.0] * n, *inner.height[len(others) :]]
    top = name[-1]
    theta = history.stretches[-1][-1].theta_bottom
    while waiting:
        height.append(max(history.height[-1], height[top]) + rng.exponential(theta / comb(len(waiting) + 1, 2)))
        children.append([top, waiting.pop()])
        top = len(height) - 1
    return Genealogy(np.array(children), np.array(height))


def draw_genealogy(rng: np.random.Generator, history: TrueHistory, tip_of: Sequence[int]) -> Genealogy:
    genealogy = _with_paralogues(rng, history, tip_of)
    if history.network.rate is None:
        return genealogy
    height = genealogy.height.tolist()
    tips = list(tip_of)  # for each node, one whose path runs through it
    rate = np.ones(len(height))
    for top, children in zip(height[len(tip_of) :], genealogy.children.tolist(), strict=True):
        for child in children:
            rate[child] = history.substitutions(tips[child], height[child], top) / (top - height[child])
        tips.append(tips[children[0]])
    return genealogy._replace(rate=rate)
