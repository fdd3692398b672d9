"""Random walks on the species history's heights, its θ, η and λ, along one direction at a time.

They are taken on the log scale. A hybridization's height is the logit of its place between its two bounds, so it goes along
when they move.
"""

import jax.numpy as jnp
import numpy as np
from jax.nn import sigmoid
from jaxtyping import Array, Bool, Float

from allopp_ppl.moves.chance import Key, logistic, uniforms
from allopp_ppl.moves.proposal import Proposal, unchanged
from allopp_ppl.moves.state import State
from allopp_ppl.trees.species_tree import Sites, Topology, active_slots, spread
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
        "lambda": 1,
    }
    return [(name, size) for name, size in sizes.items() if size]


def site_of_entry(taxa: Taxa) -> np.ndarray:
    return np.array([name for name, size in shifted_sites(taxa) for _ in range(size)])


def in_use(taxa: Taxa, state: State) -> Bool[Array, " entry"]:
    active = active_slots(taxa, state.topology)
    return jnp.concatenate([active.get(name, jnp.ones(1, bool)) for name, _ in shifted_sites(taxa)])


def _hybrid_bounds(taxa: Taxa, topology: Topology, sites: Sites) -> tuple[Array, Array]:
    height, leg, active = spread(taxa, topology, sites).height, topology.hybrids.owner, topology.hybrids.active
    high = jnp.minimum(height[topology.parent[leg]], height[topology.parent[topology.twin[leg]]])
    return jnp.where(active, height[leg], 0.0), jnp.where(active, high, 2.0)


def _odds(taxa: Taxa, state: State) -> Float[Array, " hybridization"]:
    low, high = _hybrid_bounds(taxa, state.topology, state.sites)
    return (state.sites["hybrid_height"] - low) / (high - state.sites["hybrid_height"])


def relative_values(taxa: Taxa, state: State) -> Float[Array, " entry"]:
    """Where the walks stand, in units of the root's height."""
    root = state.sites["node_height"][0]

    def relative(name: str) -> Array:
        if name == "hybrid_height":
            return _odds(taxa, state)
        return (state.sites[name] * root if name == "lambda" else state.sites[name] / root).reshape(-1)

    return jnp.log(jnp.concatenate([relative(name) for name, _ in shifted_sites(taxa)]))


def two_humped(key: Key) -> Float[Array, ""]:
    """A symmetric step that is seldom tiny (Yang & Rodríguez's Bactrian), since that costs as much as a useful one."""
    uniform = uniforms(key, 2)
    return jnp.sign(uniform[0] - 0.5) * 0.9 + 0.44 * logistic(uniform[1])


def shift(state: State, taxa: Taxa, change: Float[Array, " entry"], log_hastings: Float[Array, ""]) -> Proposal:
    """`log_hastings` is that of `change`, on the scale of the walk."""
    change, start, factors = jnp.where(in_use(taxa, state), change, 0.0), 0, {}
    for name, size in shifted_sites(taxa):
        factors[name] = change[start : start + size].reshape(state.sites[name].shape)
        start += size
    hybrid = factors.pop("hybrid_height", None)
    sites = {**state.sites, **{name: state.sites[name] * jnp.exp(factor) for name, factor in factors.items()}}
    log_hastings += jnp.where(site_of_entry(taxa) == "hybrid_height", 0.0, change).sum()
    if hybrid is not None:
        odds, (low, high) = _odds(taxa, state), _hybrid_bounds(taxa, state.topology, state.sites)
        new_low, new_high = _hybrid_bounds(taxa, state.topology, sites)
        new_odds = odds * jnp.exp(hybrid)
        sites["hybrid_height"] = new_low + (new_high - new_low) * sigmoid(jnp.log(new_odds))
        stretch = (new_high - new_low) / (high - low) * ((1 + odds) / (1 + new_odds)) ** 2
        log_hastings += (jnp.log(jnp.maximum(stretch, 0.0)) + hybrid).sum()
    return unchanged(state)._replace(sites=sites, log_hastings=log_hastings)
