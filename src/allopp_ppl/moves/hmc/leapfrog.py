"""One trajectory of Hamiltonian Monte Carlo, over any coordinates of the state."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from allopp_ppl.moves import state as metropolis
from allopp_ppl.moves.chance import uniforms
from allopp_ppl.moves.move import Turn
from allopp_ppl.moves.state import State, Tally
from allopp_ppl.trees.arrays import select


class Trajectory(NamedTuple):
    """Where the chain stands once the trajectory is accepted or rejected."""

    state: State
    position: Any
    gradient: Any
    start_gradient: Any
    acceptance: Float[Array, ""]
    tally: Tally


def leapfrog(
    turn: Turn,
    state: State,
    start: Any,
    log_density: Callable[[Any], tuple[Array, State]],
    whiten: tuple[Callable[[Any], Any], Callable[[Any], Any]],
    step_size: Array,
    steps: Array | int,
) -> Trajectory:
    """`whiten` multiplies by a square root of the inverse mass matrix, and by its transpose."""
    flat, unflatten = ravel_pytree(start)
    shards = turn.model.shards

    # Draw a momentum, and jitter the step so that no trajectory is periodic.
    uniform = uniforms(turn.key, len(flat) + 2)
    momentum = unflatten(jax.lax.erf_inv(2 * uniform[2:] - 1) * 2**0.5)
    step_size = step_size * (0.6 + 0.8 * uniform[0])

    def energy(momentum: Any) -> Array:
        return jnp.stack([(part**2).sum() for part in jax.tree.leaves(momentum)]).sum() / 2

    def continuous(state: State) -> tuple:
        """All that a trajectory changes. The loop would copy the rest at every step."""
        return state.sites, state.genes.height, state.genes.deviate, state.terms

    def step(index: Array, carry: tuple) -> tuple:
        """Round 0 only evaluates the start, so that the gradient is compiled once."""
        position, moving, _, _, _, at_start = carry
        position = jax.tree.map(lambda x, v: x + (index > 0) * step_size * v, position, whiten[0](moving))
        (value, reached), gradient = jax.value_and_grad(log_density, has_aux=True)(position)
        gradient = shards.mean(gradient)
        kick = jnp.where((index == 0) | (index == steps), 0.5, 1.0) * step_size
        moving = jax.tree.map(lambda p, g: p + kick * g, moving, whiten[1](gradient))
        return position, moving, value, continuous(reached), gradient, select(index == 0, (value, gradient), at_start)

    zero = jnp.zeros(())
    end, final_momentum, value, (sites, height, deviate, terms), gradient, (start_value, start_gradient) = (
        jax.lax.fori_loop(0, steps + 1, step, (start, momentum, zero, continuous(state), start, (zero, start)))
    )
    reached = State(state.topology, sites, state.genes._replace(height=height, deviate=deviate), terms)

    # Accept or reject by the change in total energy.
    in_order = jax.vmap(  # rounding can make a tie
        lambda tree: ((tree.node_height[tree.children] < tree.height[:, None]).all(1) | ~tree.real).all()
    )(reached.genes)
    change = jnp.where(shards.all(in_order) | jnp.isnan(value), value - start_value, -jnp.inf)
    kinetic = energy(momentum) - energy(final_momentum)
    accepted, tally = metropolis.decide(uniform[1], change, kinetic)
    acceptance = jnp.nan_to_num(jnp.exp(jnp.minimum(change + kinetic, 0.0)))
    stands = select(accepted, (reached, end, gradient), (state, start, start_gradient))
    return Trajectory(*stands, start_gradient, acceptance, tally)
