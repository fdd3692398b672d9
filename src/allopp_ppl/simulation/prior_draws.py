"""Direct draws of a species history from its prior, made event by event and without any density."""

from collections.abc import Sequence
from functools import cache
from math import comb, factorial

import numpy as np

from allopp_ppl.simulation.history import Builder, TrueHistory

EXTINCTION = 0.8
Rng = np.random.Generator


def _take(rng: Rng, lineages: list[int]) -> int:
    return lineages.pop(rng.integers(len(lineages)))


def _either_copy(rng: Rng, builder: Builder, node: int) -> int:
    return node if rng.random() < 0.5 else int(builder.history.twin[node])


def _join_tetraploids(rng: Rng, builder: Builder, tied: list[int], height: float) -> None:
    tied.append(builder.join_tied(_take(rng, tied), _either_copy(rng, builder, _take(rng, tied)), height))


def _lineages(builder: Builder) -> tuple[list[int], list[int]]:
    species, diploids = builder.history.species, builder.taxa.diploids
    return list(range(diploids)), [builder.tetraploid(name) for name in species[diploids:]]


def yule(rng: Rng, ploidy: dict[str, int], rate: float) -> TrueHistory:
    builder, height = Builder(ploidy), 0.0
    lineages = list(range(builder.taxa.tips))
    while len(lineages) > 1:
        height += rng.exponential(1 / (rate * len(lineages)))
        lineages.append(builder.join(_take(rng, lineages), _take(rng, lineages), height))
    return builder.history


def birth_death(rng: Rng, ploidy: dict[str, int], rate: float, scenarios: Sequence[float] | None = None) -> TrueHistory:
    builder, share = Builder(ploidy), np.sqrt(rng.random())
    diploids, tied = _lineages(builder)
    root = -np.log(share / (1 - EXTINCTION + EXTINCTION * share)) / rate
    hybrid = rng.uniform(0, root)
    reach = -np.expm1(-rate * hybrid) / (1 - EXTINCTION * np.exp(-rate * hybrid))
    for share in np.sort(rng.uniform(0, reach, len(tied) - 1)):
        _join_tetraploids(rng, builder, tied, (np.log1p(-EXTINCTION * share) - np.log1p(-share)) / rate)
    leg, other_leg = builder.hybridize(_either_copy(rng, builder, tied[0]), hybrid)
    (lower, upper), (near, far) = np.sort(rng.uniform(hybrid, root, 2)), rng.permutation(diploids)
    scenario = "ABC"[rng.choice(3, p=scenarios)]
    if scenario == "A":
        near, far = builder.join(near, leg, lower), builder.join(far, other_leg, upper)
    elif scenario == "B":
        near = builder.join(builder.join(near, leg, lower), other_leg, upper)
    else:
        near = builder.join(near, builder.join(leg, other_leg, lower), upper)
    builder.join(near, far, root)
    return builder.history


def _next_events(d: int, g: int, t: int, h: int) -> list[int]:
    """How many ranked networks go on with each kind of event, from d lineages with a diploid, g without, t tetraploid
    ones and h hybridizations to come."""
    ways = [comb(d, 2), d * g, comb(g, 2), comb(t, 2), t * (h > 0)]
    after = [(d - 1, g, t, h), (d, g - 1, t, h), (d, g - 1, t, h), (d, g, t - 1, h), (d, g + 2, t - 1, h - 1)]
    return [count and count * _networks(*state) for count, state in zip(ways, after, strict=True)]


@cache
def _networks(d: int, g: int, t: int, h: int) -> int:
    return int(g == t == h == 0) if d == 1 else sum(_next_events(d, g, t, h))


def beast_chances(diploids: int, tetraploids: int) -> list[float]:
    """The probabilities of 1, 2, ... hybridizations that BEAST's weight implies."""
    mass = [
        _networks(diploids, 0, tetraploids, h)
        / factorial(diploids + 2 * h - 1 + tetraploids)
        / (7 * diploids**0.5) ** h
        for h in range(1, tetraploids + 1)
    ]
    return [each / sum(mass) for each in mass]


def events(rng: Rng, ploidy: dict[str, int], rate: float, hybridizations: int) -> TrueHistory:
    builder, ghosts = Builder(ploidy), list[int]()
    diploids, tied = _lineages(builder)
    for height in np.sort(rng.exponential(1 / rate, len(ploidy) + 2 * hybridizations - 1)):
        counts = _next_events(len(diploids), len(ghosts), len(tied), hybridizations)
        event = rng.choice(len(counts), p=[count / sum(counts) for count in counts])
        if event < 3:
            one, other = [(diploids, diploids), (diploids, ghosts), (ghosts, ghosts)][event]
            one.append(builder.join(_take(rng, one), _take(rng, other), height))
        elif event == 3:
            _join_tetraploids(rng, builder, tied, height)
        else:
            ghosts += builder.hybridize(_take(rng, tied), height)
            hybridizations -= 1
    return builder.history


def draw_thetas(rng: Rng, history: TrueHistory, eta: float, shapes: tuple[float, float, float]) -> list[float]:
    """Give a history its population sizes, and return the free ones."""
    free: list[float] = []

    def draw(values: np.ndarray, nodes: list[int], shape: float) -> None:
        free.append(rng.gamma(shape, eta))
        values[nodes] = free[-1]

    tips, twin, legs = len(history.theta_tip), history.twin, history.legs
    has_diploid = [tip < history.taxa.diploids for tip in range(tips)]
    for node in range(len(twin)):
        children = history.children(node)
        has_diploid += [any(has_diploid[child] for child in children)] * bool(children)
        if twin[node] < node:
            continue
        if node in legs:
            draw(history.theta_hybrid, [node, twin[node]], shapes[2])
        if not children:
            draw(history.theta_tip, [node, twin[node]], shapes[0])
        elif twin[node] == node and legs and not all(has_diploid[child] for child in children):
            draw(history.theta_rootward, children, shapes[1])
        else:
            for child in children:
                draw(history.theta_rootward, [child, twin[child]], shapes[1])
    for node in reversed(range(len(twin))):
        if twin[history.parent[node]] != history.parent[node]:
            history.theta_hybrid[node] = history.theta_hybrid[history.parent[node]]
    return free
