"""Hamiltonian Monte Carlo on the heights and θ below the root, with the gene trees carried along.

With many loci, a hybridization's height and the θ around it lie in a long, bent valley. `hmc` cannot follow that, since it
holds each gene node in its segment, and a random walk takes hundreds of steps. Under `carry` the density stays continuous
as nodes cross from one segment to the next.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from allopp_ppl.model.joint import Model
from allopp_ppl.model.loci import Loci
from allopp_ppl.moves.carry import carry
from allopp_ppl.moves.chance import Key
from allopp_ppl.moves.coordinates import shared_coordinates, shared_sites
from allopp_ppl.moves.leapfrog import Trajectory, leapfrog
from allopp_ppl.moves.shift import shifted_sites
from allopp_ppl.moves.state import State, evaluate
from allopp_ppl.trees.arrays import put


def glide(
    key: Key,
    state: State,
    model: Model,
    loci: Loci,
    factor: Float[Array, "entry entry"],
    step_size: Array,
    steps: Array,
) -> Trajectory:
    """`factor` is a square root of the inverse mass matrix, in the coordinates of `hmc`."""
    taxa, topology, genes = model.spec.taxa, state.topology, state.genes
    old, coordinates = model.segments(topology, state.sites), shared_coordinates(model, state)
    names, sizes = zip(*shifted_sites(taxa), strict=True)
    start = jnp.concatenate([coordinates[name].reshape(-1) for name in names])

    def log_density(position: Float[Array, " entry"]) -> tuple[Array, State]:
        parts = jnp.split(put(position, 0, start[0]), np.cumsum(sizes)[:-1].tolist())  # the root stays
        moved = {name: part.reshape(coordinates[name].shape) for name, part in zip(names, parts, strict=True)}
        sites, log_jacobian = shared_sites(model, state, moved)
        carried, by_locus = jax.vmap(carry, (None, None, 0, 0))(
            old, model.segments(topology, sites), genes, genes.tip_of
        )
        reached = evaluate(model, loci, topology, sites, carried)
        by_locus += reached.log_coalescent + reached.log_likelihood
        return reached.log_prior + log_jacobian + by_locus.sum(), reached

    whiten = (lambda x: (factor * x[None, :]).sum(1), lambda x: (factor * x[:, None]).sum(0))
    return leapfrog(key, state, start, log_density, whiten, step_size, steps)
