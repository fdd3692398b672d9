"""About how many coalescences bear on each height and θ of the species history.

A θ is known to within one over the root of that number, which changes tenfold as a hybridization slides along its legs. It
stays the same during a trajectory, so the mass matrix may follow it.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from allopp_ppl.moves.entries import shifted_sites
from allopp_ppl.trees.arrays import once
from allopp_ppl.trees.species_tree import Slots, Topology, is_leg
from allopp_ppl.trees.taxa import Taxa


def _by_slot(slots: Slots, values: Float[Array, " node"]) -> Float[Array, " slot"]:
    return jnp.zeros(len(slots.owner)).at[slots.of_node].add(values)


def crowding(
    taxa: Taxa, topology: Topology, segment: Int[Array, "locus coalescence"], real: Bool[Array, "locus coalescence"]
) -> Float[Array, " entry"]:
    """A coalescence counts by the square of the parameter's typical share in its θ. The prior counts as two."""
    counts = once(jnp.zeros(taxa.nodes + 2 * taxa.max_hybridizations).at[segment].add(real.astype(float)))
    own, leg, hybrids = counts[: taxa.nodes], is_leg(topology), topology.hybrids
    on_top, bearing = own / 4, {}
    if taxa.is_network:
        side = hybrids.owner[hybrids.of_node] != jnp.arange(taxa.nodes)
        on_leg = jnp.where(leg, counts[taxa.nodes + side * taxa.max_hybridizations + hybrids.of_node], 0.0)
        bearing["hybrid_height"] = _by_slot(hybrids, on_leg)
        bearing["theta_hybrid"] = _by_slot(hybrids, jnp.where(leg, on_top, 0.0))
        on_top = jnp.where(leg, on_leg, on_top)
    bearing["theta_rootward"] = _by_slot(topology.rootward, (on_top + own[topology.parent] / 16).at[-1].set(0.0))
    return 2 + jnp.concatenate([bearing.get(name, jnp.zeros(size)) for name, size in shifted_sites(taxa)])
