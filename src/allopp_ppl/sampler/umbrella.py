"""Umbrella sampling of the number of hybridizations, with the weights undone by rejection.

With many loci, a number that has 5% of the posterior can hold a chain for twenty sweeps, and a run then has few such visits. So the
moves sample the posterior times a weight w ≥ 1 for each number, and a sweep repeats its moves until a coin of chance 1/w keeps the
state. The kept states are a Markov chain on the posterior itself, with many short visits. Warm-up keeps every state, and so tunes
the heights and θ that only the rarer numbers have.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from allopp_ppl.moves.chain import Chain, Umbrella
from allopp_ppl.moves.chance import Key, fold, uniforms

HEAVIEST = 10.0
RARE_SHARE = 0.4  # the sweeps that a rarer number gets, for each one of the commonest
FEWEST_VISITS = 2.5  # a number that warm-up has not often entered may be the true one, and would slow every sweep


def until_kept(key: Key, adapting: Bool[Array, ""], make_moves: Callable[[Key, Chain], Chain], chain: Chain) -> Chain:
    def again(carry: tuple[Key, Array, Chain]) -> tuple[Key, Array, Chain]:
        key, _, chain = carry
        chain = make_moves(key, chain)
        log_weight = chain.tuning.umbrella.log_weight[chain.state.topology.hybridizations]
        return fold(key, -2), adapting | (jnp.log(uniforms(fold(key, -3))) < -log_weight), chain

    return jax.lax.while_loop(lambda carry: ~carry[1], again, (key, jnp.zeros((), bool), chain))[2]


def _weighed(umbrella: Umbrella, sweep: Array | int, is_last: Bool[Array, ""] | bool) -> Umbrella:
    """With the weights that its sums call for."""
    _, mass, sweeps, visits = umbrella
    weight = RARE_SHARE * mass.max() / mass
    # A weight above the length of a visit gains nothing, and the visits that matter are the longer ones.
    useful = jnp.where(visits >= FEWEST_VISITS * (sweep + 1) / 2, 2 * sweeps / visits - 1, 1.0)
    weight = jnp.clip(jnp.where(is_last, jnp.minimum(weight, useful), weight), 1.0, HEAVIEST)
    return umbrella._replace(log_weight=jnp.log(weight))


def learned(umbrella: Umbrella, before: Array, after: Array, sweep: Array, is_last: Bool[Array, ""]) -> Umbrella:
    """After a sweep of warm-up that led from one number to another. A sweep counts by its index, so the start fades."""
    here = (jnp.arange(len(umbrella.log_weight)) == after) * (sweep + 1.0)
    mass = umbrella.mass + here * jnp.exp(-umbrella.log_weight)
    counted = Umbrella(umbrella.log_weight, mass, umbrella.sweeps + here, umbrella.visits + here * (before != after))
    return _weighed(counted, sweep, is_last)


def pooled(chains: list[Chain]) -> list[Chain]:
    """The chains at the end of warm-up, all with the weights that their sums together call for. One chain's warm-up may well
    miss a rare number, and would then sample without a weight on it."""
    with jax.enable_x64(True):
        total = Umbrella(*jnp.asarray(np.sum([chain.tuning.umbrella for chain in chains], 0)))
        log_weight: Any = np.asarray(_weighed(total, int(chains[0].sweeps) - 1, True).log_weight)
    umbrellas = [chain.tuning.umbrella._replace(log_weight=log_weight) for chain in chains]
    return [x._replace(tuning=x.tuning._replace(umbrella=own)) for x, own in zip(chains, umbrellas, strict=True)]


def resampled(umbrella: Umbrella, numbers: Int[np.ndarray, " draw"]) -> Int[np.ndarray, " draw"]:
    """Which of a chain's draws from warm-up to show, so that each number's mean weight is undone. They keep their order."""
    chance = np.divide(umbrella.mass, umbrella.sweeps, out=np.ones(len(umbrella.mass)), where=umbrella.sweeps > 0)
    total = np.cumsum(chance[numbers])
    return np.searchsorted(total, (np.arange(len(numbers)) + 0.5) * total[-1] / len(numbers))
