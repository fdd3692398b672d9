"""Random walks on the logs of the species history's heights, its θ and η, along one direction at a time."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from allopp_ppl.moves.chance import Key, logistic, uniforms
from allopp_ppl.moves.proposal import Proposal, unchanged
from allopp_ppl.moves.state import State
from allopp_ppl.trees.species_tree import active_slots
from allopp_ppl.trees.taxa import Taxa


def shifted_sites(taxa: Taxa) -> list[tuple[str, int]]:
    """The sites that a direction runs over, in order, with their sizes."""
    sizes = {
        "node_height": taxa.inner_heights,
        "hybrid_height": taxa.max_hybridizations,
        "theta_tip": taxa.populations,
        "theta_rootward": 2 * taxa.populations - 2,
        "theta_hybrid": taxa.max_hybridizations,
        "eta": 1,
    }
    return [(name, size) for name, size in sizes.items() if size]


def site_of_entry(taxa: Taxa) -> np.ndarray:
    return np.array([name for name, size in shifted_sites(taxa) for _ in range(size)])


def log_values(taxa: Taxa, state: State) -> Float[Array, " entry"]:
    return jnp.log(jnp.concatenate([state.sites[name].reshape(-1) for name, _ in shifted_sites(taxa)]))


def in_use(taxa: Taxa, state: State) -> Bool[Array, " entry"]:
    active = active_slots(taxa, state.topology)
    return jnp.concatenate([active.get(name, jnp.ones(1, bool)) for name, _ in shifted_sites(taxa)])


def shift(key: Key, state: State, taxa: Taxa, direction: Float[Array, " entry"]) -> Proposal:
    """Steps have two humps (Yang & Rodríguez's Bactrian), since a tiny step costs as much as a useful one."""
    uniform = uniforms(key, 2)
    step = jnp.sign(uniform[0] - 0.5) * 0.9 + 0.44 * logistic(uniform[1])
    change, sites, start = jnp.where(in_use(taxa, state), step * direction, 0.0), dict(state.sites), 0
    for name, size in shifted_sites(taxa):
        sites[name] = sites[name] * jnp.exp(change[start : start + size]).reshape(sites[name].shape)
        start += size
    return unchanged(state)._replace(sites=sites, log_hastings=change.sum())
