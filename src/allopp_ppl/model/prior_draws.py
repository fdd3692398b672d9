"""Direct draws of a species history from its prior, made event by event and without any density."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from allopp_ppl.errors import InputError
from allopp_ppl.model import network_counts
from allopp_ppl.trees.clades import tips_below
from allopp_ppl.trees.constraints import breaks
from allopp_ppl.trees.network import Builder, Network, Strands
from allopp_ppl.trees.taxa import Taxa

EXTINCTION = 0.8
MOST_REJECTIONS = 20_000
Rng = np.random.Generator


def _take(rng: Rng, lineages: list[Strands]) -> Strands:
    """A random lineage, with its strands in a random order."""
    strands = lineages.pop(rng.integers(len(lineages)))
    return tuple(rng.permutation(strands).tolist()) if len(strands) > 1 else strands


def yule(rng: Rng, taxa: Taxa, rate: float) -> Network:
    builder = Builder(taxa)
    height = 0.0
    lineages: list[Strands] = [(tip,) for tip in range(taxa.tips)]
    while len(lineages) > 1:
        height += rng.exponential(1 / (rate * len(lineages)))
        lineages.append(builder.join(_take(rng, lineages), _take(rng, lineages), height))
    return builder.network


def birth_death(rng: Rng, taxa: Taxa, rate: float, scenarios: Sequence[float] | None = None) -> Network:
    builder = Builder(taxa)
    share = np.sqrt(rng.random())
    diploids, tied = ([builder.species(index) for index in part] for part in (range(2), range(2, taxa.populations)))
    root = -np.log(share / (1 - EXTINCTION + EXTINCTION * share)) / rate
    hybrid = rng.uniform(0, root)
    reach = -np.expm1(-rate * hybrid) / (1 - EXTINCTION * np.exp(-rate * hybrid))
    for share in np.sort(rng.uniform(0, reach, len(tied) - 1)):
        tied.append(
            builder.join(_take(rng, tied), _take(rng, tied), (np.log1p(-EXTINCTION * share) - np.log1p(-share)) / rate)
        )
    leg, other_leg = (builder.leg((strand,), hybrid) for strand in _take(rng, tied))
    lower, upper = np.sort(rng.uniform(hybrid, root, 2))
    near = _take(rng, diploids)
    far = diploids[0]
    scenario = "ABC"[rng.choice(3, p=scenarios)]
    if scenario == "A":
        near = builder.join(near, leg, lower)
        far = builder.join(far, other_leg, upper)
    elif scenario == "B":
        near = builder.join(builder.join(near, leg, lower), other_leg, upper)
    else:
        near = builder.join(near, builder.join(leg, other_leg, lower), upper)
    builder.join(near, far, root)
    return builder.network


def events(rng: Rng, taxa: Taxa, rate: float, hybridizations: int) -> Network:
    """Each next event is drawn in proportion to the ranked histories that go on from it."""
    builder = Builder(taxa)
    census = network_counts.census_of(taxa)
    network = builder.network
    table = network_counts.completions(census)
    lineages = [builder.species(index) for index in range(taxa.populations)]

    def joins_diploids(pair: tuple[Strands, Strands]) -> bool:
        return not taxa.free_root and all(len(x) == 1 and network.tips_below(x[0], sampled_only=True) for x in pair)

    for height in np.sort(rng.exponential(1 / rate, taxa.populations + 2 * hybridizations - 1)):
        counts = {
            event: ways * table[network_counts.after(census, event)].get(hybridizations - (event.leg > 0), 0)
            for event, ways in network_counts.events(census)
        }
        event = list(counts)[rng.choice(len(counts), p=[count / sum(counts.values()) for count in counts.values()])]
        alike = [lineage for lineage in lineages if len(lineage) == event.subgenomes]
        if event.leg:
            whole = _take(rng, alike)
            gone = set(whole)
            new = [builder.leg(part, height) for part in (whole[: event.leg], whole[event.leg :])]
        else:
            pairs = [pair for pair in combinations(alike, 2) if joins_diploids(pair) == event.joins_diploids]
            one, other = pairs[rng.integers(len(pairs))]
            gone = {*one, *other}
            new = [builder.join(one, _take(rng, [other]), height)]
        lineages = [lineage for lineage in lineages if lineage[0] not in gone] + new
        census = network_counts.after(census, event)
        hybridizations = hybridizations - (event.leg > 0)
    return network


def constrained_history(
    rng: Rng, taxa: Taxa, prior: str, rate: float, hybridizations: int, scenarios: Sequence[float] | None = None
) -> Network:
    """From any of the three priors, until the constraints are met."""
    for _ in range(MOST_REJECTIONS):
        if prior == "yule":
            network = yule(rng, taxa, rate)
        elif prior == "birth-death":
            network = birth_death(rng, taxa, rate, scenarios)
        else:
            network = events(rng, taxa, rate, hybridizations)
        if (
            not taxa.constraints
            or not breaks(taxa.constraints, taxa.species_of_tip, tips_below(network.parent[None])).any()
        ):
            return network
    raise InputError("The prior meets these constraints too seldom to draw from it directly. Drop some of them.")


def draw_rates(rng: Rng, network: Network, spread: float) -> None:
    """Give each lineage of a history its rate."""
    network.rate = rng.lognormal(0, spread, len(network.up))[network.lineage]


def draw_thetas(rng: Rng, network: Network, eta: float, shapes: tuple[float, float, float]) -> list[float]:
    """Give a history its population sizes, and return the free ones."""
    free: list[float] = []

    def draw(values: np.ndarray, lineages: list[int], shape: float) -> None:
        free.append(rng.gamma(shape, eta))
        values[[strand for lineage in lineages for strand in network.strands(lineage)]] = free[-1]

    for lineage in network.hybridizations:
        draw(network.theta, [lineage], shapes[2])
    for node in np.unique(network.lineage[: network.root + 1]).tolist():
        if not (children := network.under(node)):
            draw(network.theta_tip, [node], shapes[0])
        elif not all(network.tips_below(child, sampled_only=True) for child in children):
            draw(network.theta, children, shapes[1])
        else:
            for child in children:
                draw(network.theta, [child], shapes[1])
    return free
