"""A first species history, by joining the nearest subgenomes and parting their lineages where that needs it."""

import heapq
from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import linear_sum_assignment

from allopp_ppl.model.network_counts import Event, after, census_of, completions
from allopp_ppl.trees.constraints import breaks
from allopp_ppl.trees.network import Builder, Network, Strands
from allopp_ppl.trees.taxa import Taxa

SHRINK = 0.75  # species split later than their genes do
TOLERANCE = (
    1.3  # polyploids share an origin if their subgenomes are at most so much further apart than from their nearest
)
LAST_RESORT = 1e6  # what the cost of a step is multiplied by if the distances speak against it


class Step(NamedTuple):
    cost: float
    one: Strands
    other: Strands  # paired with `one` in this order; if empty, `one` only parts from the rest of its lineage


class _Forest:
    def __init__(self, rng: np.random.Generator, taxa: Taxa, distance: np.ndarray, weight: np.ndarray) -> None:
        self.rng = rng
        self.builder = Builder(taxa)
        self.total, self.mass = np.zeros((2, taxa.segments, taxa.segments))
        self.mass[: taxa.tips, : taxa.tips] = weight + 1e-6
        self.total[: taxa.tips, : taxa.tips] = distance * (weight + 1e-6)
        self.sampled = np.arange(taxa.segments) < taxa.tips
        self.lineages: list[Strands] = [(tip,) for tip in range(taxa.tips)]
        if taxa.is_network:
            self.lineages = [self.builder.species(index) for index in range(taxa.populations)]

    def distance(self, rows: Strands, columns: Strands) -> np.ndarray:
        return self.total[np.ix_(rows, columns)] / self.mass[np.ix_(rows, columns)]

    def lineage_of(self, strands: Strands) -> Strands:
        return next(lineage for lineage in self.lineages if strands[0] in lineage)

    def steps(self) -> Iterator[Step]:
        """The cheapest first."""
        strands = sum(self.lineages, ())
        owner = np.repeat(np.arange(len(self.lineages)), list(map(len, self.lineages)))
        apart = np.where(owner[:, None] != owner[None, :], self.distance(strands, strands), np.inf)
        nearest = dict(zip(strands, apart.min(1), strict=True))
        polyploids = [x for x in self.lineages if len(x) > 1]
        wide = []
        for one, other in combinations(polyploids, 2):
            table = self.distance(one, other)
            pairs = sorted((table[i, j], one[i], other[j]) for i, j in zip(*linear_sum_assignment(table), strict=True))
            for count in range(2, len(pairs) + 1):
                spans, left, right = zip(*pairs[:count], strict=True)
                fits = np.mean(spans) <= TOLERANCE * np.mean([nearest[strand] for strand in left + right])
                fits &= spans[-1] <= TOLERANCE**3 * spans[0]
                wide.append(Step(np.mean(spans) * (TOLERANCE ** (1 - count) if fits else LAST_RESORT), left, right))
        for lineage in polyploids:  # an autopolyploid's subgenomes must part before they can join
            within = self.distance(lineage, lineage) + np.diag(np.full(len(lineage), np.inf))
            wide.append(Step(within.min(), (lineage[within.min(1).argmin()],), ()))
            wide += [Step(LAST_RESORT**2, lineage[:count], ()) for count in range(2, len(lineage) // 2 + 1)]
        rows, columns = np.nonzero(np.triu(np.isfinite(apart)))
        narrow = (
            Step(apart[rows[k], columns[k]], (strands[rows[k]],), (strands[columns[k]],))
            for k in apart[rows, columns].argsort()
        )
        return heapq.merge(sorted(wide), narrow)

    def events(self, step: Step) -> list[Event]:
        wholes = [(len(self.lineage_of(part)), len(part)) for part in step[1:] if part]
        partings = [Event(whole, min(part, whole - part)) for whole, part in wholes if part < whole]
        joins_diploids = len(step.one) == 1 and not partings and self.sampled[list(step.one + step.other)].all()
        return [*partings, Event(len(step.one), 0, bool(joins_diploids))] if step.other else partings

    def is_allowed(self, step: Step) -> bool:
        """By the constraints. Only a join of single strands can break one, since only those have diploids below them."""
        taxa = self.builder.taxa
        if not taxa.constraints or len(step.other) != 1:
            return True
        tips = [tip for strand in step.one + step.other for tip in self.builder.network.tips_below(strand)]
        return not breaks(taxa.constraints, taxa.species_of_tip, np.isin(np.arange(taxa.tips), tips)).any()

    def _inherit(self, new: Strands, *parts: Strands) -> Strands:
        for table in (self.total, self.mass):
            table[list(new)] = sum(table[list(part)] for part in parts)
            table[:, list(new)] = sum(table[:, list(part)] for part in parts)
        return new

    def _take(self, part: Strands) -> Strands:
        """A hybridization is put at the foot of its lineage until its legs have found their places."""
        self.lineages.remove(whole := self.lineage_of(part))
        if not (rest := tuple(strand for strand in whole if strand not in part)):
            return part
        floor = self.builder.network.height[part[0]]
        self.lineages.append(self._inherit(self.builder.leg(rest, floor), rest))
        return self._inherit(self.builder.leg(part, floor), part)

    def make(self, step: Step) -> None:
        lineage = self._take(step.one)
        if step.other:
            one = lineage
            other = self._take(step.other)
            guess = SHRINK * self.distance(one, other).diagonal().mean() / 2 * np.exp(self.rng.normal(0, 0.1))
            floor = self.builder.network.height[[one[0], other[0]]].max() * self.rng.uniform(1.05, 1.2)
            lineage = self._inherit(self.builder.join(one, other, max(guess, floor)), one, other)
            self.sampled[list(lineage)] = self.sampled[[one[0], other[0]]].any()
        self.lineages.append(lineage)


def _place_hybridizations(rng: np.random.Generator, network: Network) -> None:
    for lineage in sorted(network.hybridizations, key=lambda node: -len(network.strands(node))):
        strands = network.strands(lineage)
        low = network.height[lineage]
        high = min(network.height[network.up[network.branch(strand)[-1]]] for strand in strands)
        network.height[network.up[strands]] = low + rng.uniform(0.2, 0.8) * (high - low)


def species_history(
    rng: np.random.Generator, taxa: Taxa, distance: Float[np.ndarray, "tip tip"], weight: np.ndarray, allowed: set[int]
) -> Network | None:
    """With one of the `allowed` numbers of hybridizations, and a root that the model allows. There is none if the constraints
    leave these joins no way on."""
    forest = _Forest(rng, taxa, distance, weight)
    census = census_of(taxa if taxa.is_network else Taxa((1,) * taxa.tips, 0, True))
    counts = completions(census)

    def outcome(step: Step) -> tuple:
        """The census and the allowed numbers after a step, or nothing if no allowed history goes on from there."""
        later = census
        events = forest.events(step)
        for event in events:
            later = after(later, event)
        left = {number - sum(event.leg > 0 for event in events) for number in allowed}
        return (later, left) if left & counts.get(later, {}).keys() else ()

    while sum(map(len, forest.lineages)) > 1:
        best = next(forest.steps())
        # If the nearest cannot part yet, the polyploids that must share an origin are joined first.
        forced = (step for step in forest.steps() if len(step.other) > 1 and outcome(step))
        step = next(forced, None) if not outcome(best) and any(event.leg for event in forest.events(best)) else None
        step = step or next((step for step in forest.steps() if outcome(step) and forest.is_allowed(step)), None)
        if step is None:
            return None
        census, allowed = outcome(step)
        forest.make(step)
    _place_hybridizations(rng, forest.builder.network)
    return forest.builder.network
