"""About how many coalescences bear on each height and θ of the species history.

A θ is known to within one over the root of that number, which changes tenfold as a hybridization slides along its legs. It
stays the same during a trajectory, so the mass matrix may follow it.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from allopp_ppl.moves.entries import shifted_sites
from allopp_ppl.trees.arrays import once
from allopp_ppl.trees.species_tree import Slots, Topology, ends_in_speciation, has_parent, is_passage
from allopp_ppl.trees.taxa import Taxa


def _by_slot(slots: Slots, values: Float[Array, " node"]) -> Float[Array, " slot"]:
    return jnp.zeros(len(slots.owner)).at[slots.of_node].add(values)


def crowding(
    taxa: Taxa, topology: Topology, segment: Int[Array, "locus coalescence"], real: Bool[Array, "locus coalescence"]
) -> Float[Array, " entry"]:
    """A coalescence counts by the square of the parameter's typical share in its θ. The prior counts as two."""
    counts = once(jnp.zeros(taxa.segments).at[segment].add(real.astype(float)))
    up = topology.up
    leg = is_passage(taxa)
    on_top = jnp.where(leg, counts, counts / 4)
    bearing = {"theta_rootward": _by_slot(topology.rootward, ends_in_speciation(taxa, up) * (on_top + counts[up] / 16))}
    if taxa.is_network:
        bearing["hybrid_height"] = _by_slot(topology.hybrids, leg * counts)
        bearing["theta_hybrid"] = _by_slot(topology.hybrids, (leg & has_parent(up)) * on_top[topology.under])
    return 2 + jnp.concatenate([bearing.get(name, jnp.zeros(size)) for name, size in shifted_sites(taxa)])
