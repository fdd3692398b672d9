"""The heights, θ and lineage rates, with their hyperparameters, as one vector of *entries*, along which the shifts and the glide move."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from allopp_ppl.moves.state import State
from allopp_ppl.trees.hybridizations import hybrid_bounds
from allopp_ppl.trees.species_tree import active_slots
from allopp_ppl.trees.taxa import Taxa


def shifted_sites(taxa: Taxa) -> list[tuple[str, int]]:
    """The sites that a direction runs over, in order, with their sizes."""
    sizes = {
        "node_height": taxa.inner_heights,
        "hybrid_height": taxa.max_hybridizations,
        "theta_tip": taxa.populations,
        "theta_rootward": taxa.rootward_thetas,
        "theta_hybrid": taxa.max_hybridizations,
        "eta": 1,
        "lambda": 1,
        "lineage_sd": int(taxa.lineage_rates),
        "lineage_rate": taxa.lineages * taxa.lineage_rates,
    }
    return [(name, size) for name, size in sizes.items() if size]


def site_of_entry(taxa: Taxa) -> np.ndarray:
    return np.array([name for name, size in shifted_sites(taxa) for _ in range(size)])


def in_use(taxa: Taxa, state: State) -> Bool[Array, " entry"]:
    active = active_slots(taxa, state.topology)
    return jnp.concatenate([active.get(name, jnp.ones(1, bool)) for name, _ in shifted_sites(taxa)])


def hybrid_odds(taxa: Taxa, state: State) -> Float[Array, " hybridization"]:
    low, high = hybrid_bounds(taxa, state.topology, state.sites)
    return (state.sites["hybrid_height"] - low) / (high - state.sites["hybrid_height"])


def relative_values(taxa: Taxa, state: State) -> Float[Array, " entry"]:
    """Where the walks stand, in units of the root's height."""
    root = state.sites["node_height"][0]

    def relative(name: str) -> Array:
        if name == "hybrid_height":
            return hybrid_odds(taxa, state)
        return (state.sites[name] / root ** POWER_OF_SCALE.get(name, 0)).reshape(-1)

    return jnp.log(jnp.concatenate([relative(name) for name, _ in shifted_sites(taxa)]))


def is_linear(taxa: Taxa) -> Bool[np.ndarray, "entry entry"]:
    """Along the ridge of a θ, the others change with θ itself and not with its log: the data fix a mean time to
    coalescence, which is a height plus a multiple of θ. But they fix a leg's length in proportion to its θ."""
    site = site_of_entry(taxa)
    return np.char.startswith(site, "theta")[:, None] & (site != "hybrid_height")[None, :]


POWER_OF_HEIGHT = {"eta": 1, "theta_tip": 1, "theta_rootward": 1, "theta_hybrid": 1, "lambda": -1, "rate": -1}
POWER_OF_SCALE = POWER_OF_HEIGHT | {"node_height": 1, "hybrid_height": 1}  # how each site goes with the unit of height
