"""Warm-up for many chains. Those of a *superchain* begin at one state, and at the end of each window they learn from all their
sweeps together, so that short windows are enough.

They name the subgenomes alike, as chains from different starts do not, and so a height or a θ has the same slot in all of them.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from allopp_ppl.model.joint import Model
from allopp_ppl.moves.chain import Chain, Tuning
from allopp_ppl.sampler import adaptation
from allopp_ppl.trees.anchors import anchored
from allopp_ppl.trees.species_tree import free_values, spread

# What each chain goes on adapting by itself.
NUDGED = ("log_step_size", "log_glide_step", "log_shift", "strayed")
STORED = ("position", "gradient", "values", "in_use")


def copies(chain: Chain, count: int) -> list[Chain]:
    """Each with random numbers of its own."""
    seeds: Any = np.random.SeedSequence(int(chain.seed)).generate_state(count, np.uint64)
    return [chain._replace(seed=seeds[k, ...]) for k in range(count)]


def _mean_tuning(tunings: Tuning) -> Tuning:
    """From a leading axis over the chains of a superchain."""
    means = {name: getattr(tunings, name).mean(0) for name in NUDGED}
    return jax.tree.map(lambda values: values[0], tunings)._replace(**means)


def with_mean_steps(chains: Chain) -> Chain:
    """At the end of warm-up, a superchain's steps are less noisy than any one chain's."""
    own = chains.tuning
    means: dict[str, Any] = {
        name: np.broadcast_to(getattr(own, name).mean(0), getattr(own, name).shape) for name in NUDGED
    }
    return chains._replace(tuning=own._replace(**means))


def learn_together(model: Model, chains: Chain) -> Chain:
    """A superchain, with a leading axis on all but its `sweeps`, after the last sweep of a window."""
    taxa = model.spec.taxa
    count, rows = chains.window.values.shape[:2]
    stored = {name: getattr(chains.window, name).reshape(count * rows, -1) for name in STORED}
    window, tally = jax.tree.map(lambda values: values.sum(0), (chains.window, chains.tally))
    sweeps, stride = adaptation.extent(chains.sweeps - 1, rows)
    leading = jax.tree.map(lambda values: values[0], chains.state.topology)
    tuning = adaptation.estimate(
        model, _mean_tuning(chains.tuning), window._replace(**stored), count * sweeps, stride, tally, leading
    )

    def renewed(chain: Chain) -> Chain:
        """The anchors are now those of the first chain, so another's slots may have moved."""
        state = chain.state
        if model.plan.anchored:
            topology = anchored(taxa, state.topology, tuning.anchors)
            sites = state.sites | free_values(taxa, topology, spread(taxa, state.topology, state.sites))
            state = state._replace(topology=topology, sites=sites)
        blank = jax.tree.map(jnp.zeros_like, chain.tally)
        return chain._replace(state=state, tuning=tuning, window=adaptation.emptied(chain.window), tally=blank)

    return jax.vmap(renewed)(chains._replace(sweeps=None))._replace(sweeps=chains.sweeps)  # type: ignore[arg-type]
