"""The prior on the number of hybridizations. Nothing here imports JAX."""

from collections.abc import Sequence
from functools import cache
from math import comb, lgamma, log

import numpy as np
from jaxtyping import Float

from allopp_ppl.trees.taxa import Taxa


@cache
def count_networks(diploids: int, tetraploids: int) -> dict[int, int]:
    """For each number of hybridizations, the ranked networks whose two legs are told apart.

    Goes back in time one event at a time, over the lineages with a sampled diploid (d), those without (g), the
    tetraploid ones (t), and the hybridizations so far (h).
    """
    ways, counts = {(diploids, 0, tetraploids, 0): 1}, {}
    while ways:
        later: dict[tuple[int, int, int, int], int] = {}
        for (d, g, t, h), count in ways.items():
            if d == 1:
                if g == t == 0:
                    counts[h] = count
                continue
            events = {
                (d - 1, g, t, h): comb(d, 2),
                (d, g - 1, t, h): d * g + comb(g, 2),
                (d, g, t - 1, h): comb(t, 2),
                (d, g + 2, t - 1, h + 1): t,
            }
            for after, choices in events.items():
                if choices:
                    later[after] = later.get(after, 0) + count * choices
        ways = later
    return counts


def _log_mass(taxa: Taxa) -> Float[np.ndarray, " number"]:
    """The total mass that the `events` prior gives to 1, 2, ... hybridizations: count / (free heights)!."""
    counts = count_networks(taxa.diploids, taxa.polyploids)
    numbers = range(1, taxa.max_hybridizations + 1)
    return np.array([log(counts[h]) - lgamma(taxa.diploids + 2 * h + taxa.polyploids) for h in numbers])


def log_number_weights(taxa: Taxa, stated: Sequence[float] | str | None) -> Float[np.ndarray, " number"]:
    """What a network with 1, 2, ... hybridizations is multiplied by. By default each is half as likely as the last."""
    number = np.arange(1, taxa.max_hybridizations + 1)
    if isinstance(stated, str):  # "beast"
        return -number * log(7 * taxa.diploids**0.5)
    chances = 0.5**number if stated is None else np.array(stated[: len(number)], float)
    with np.errstate(divide="ignore"):
        return np.log(chances / chances.sum()) - _log_mass(taxa)


def number_prior(taxa: Taxa, stated: Sequence[float] | str | None) -> Float[np.ndarray, " number"]:
    """The prior probabilities of 1, 2, ... hybridizations."""
    log_chance = log_number_weights(taxa, stated) + _log_mass(taxa)
    return np.exp(log_chance - np.logaddexp.reduce(log_chance))
