"""Plant strays, as the model has them."""

from functools import cache
from itertools import groupby
from math import comb
from typing import NamedTuple

import numpy as np

from allopp_ppl.data.dataset import Sample
from allopp_ppl.simulation.history import TrueHistory

PENDANT = np.log(0.1), 0.6  # the mean and standard deviation of the log of a paralogue's own length


class StrayRates(NamedTuple):
    same_subgenome: float = 0.0
    other_species: float = 0.0
    paralogue: float = 0.0


def _map_with(rng: np.random.Generator, sequences: int, subgenomes: int, share: int, surplus: int) -> np.ndarray:
    """Uniform among the maps with that surplus. Subgenome by subgenome, its count is drawn by the ways to go on."""

    @cache
    def ways(left: int, room: int, owed: int) -> tuple[int, ...]:
        if not room:
            return (int(left == owed == 0),)
        return tuple(comb(left, n) * sum(ways(left - n, room - 1, owed - max(n - share, 0))) for n in range(left + 1))

    chosen: list[int] = []
    for subgenome in range(subgenomes):
        counts = np.array(ways(sequences - len(chosen), subgenomes - subgenome, surplus), float)
        taken = int(rng.choice(len(counts), p=counts / counts.sum()))
        chosen = chosen + [subgenome] * taken
        surplus = surplus - max(taken - share, 0)
    return rng.permutation(np.array(chosen, int))


def draw_sources(
    rng: np.random.Generator, history: TrueHistory, samples: list[Sample], share: int, rates: StrayRates
) -> tuple[dict[Sample, int], dict[Sample, str]]:
    """Each sequence's tip, and the kind of each stray. `share` is how many of an individual's sequences a subgenome has."""
    taxa = history.taxa
    tip_of = dict.fromkeys(samples, 0)
    kinds = {}
    for (_, name), group in groupby(samples, lambda sample: sample[1:]):
        species = history.species.index(name)
        home = []
        strangers = np.flatnonzero(taxa.species_of_tip != species)
        for sample in group:
            if rng.random() < rates.paralogue:
                tip_of[sample] = taxa.tips
                kinds[sample] = "paralogue"
            elif rng.random() < rates.other_species and len(strangers):
                tip_of[sample] = int(rng.choice(strangers))
                kinds[sample] = "other species"
            else:
                home.append(sample)
        count = taxa.subgenomes[species]
        chosen = np.zeros(len(home), int)
        if count > 1:
            chosen = _map_with(
                rng, len(home), count, share, rng.binomial(max(len(home) - share, 0), rates.same_subgenome)
            )
            kinds |= {x: "same subgenome" for k, x in enumerate(home) if (chosen[:k] == chosen[k]).sum() >= share}
        tip_of.update(zip(home, (taxa.first_tip[species] + chosen).tolist(), strict=True))
    return tip_of, kinds


def draw_pendants(rng: np.random.Generator, history: TrueHistory, tip_of: list[int]) -> np.ndarray:
    pendant = np.zeros(len(tip_of))
    is_paralogue = np.array(tip_of) == history.taxa.tips
    pendant[is_paralogue] = rng.lognormal(*PENDANT, is_paralogue.sum())
    return pendant
