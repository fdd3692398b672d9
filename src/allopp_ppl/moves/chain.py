"""All that a chain holds: its state, and what warm-up has learned for the moves."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from allopp_ppl.moves.chance import Key
from allopp_ppl.moves.state import State, Tally
from allopp_ppl.trees.anchors import Anchors

GLIDE_ENDS = 4  # both ends of the two glides of a sweep


class Metric(NamedTuple):
    """Square roots of the inverse mass matrix's blocks."""

    dense: Float[Array, "shared shared"]
    diagonal: Float[Array, " other"]
    gene: Float[Array, "locus class"]  # a gene node's class is its segment; the last is for unbounded gene roots
    crowding: Float[Array, " entry"]  # that for which `dense` is right


class Blocks(NamedTuple):
    dense: Float[Array, " shared"]
    diagonal: Float[Array, " other"]
    gene: Float[Array, "locus coalescence"]


class Visit(NamedTuple):
    """What adaptation learns from one trajectory."""

    position: Blocks
    gradient: Blocks
    gene_class: Int[Array, "locus coalescence"]  # -1 for padding
    crowding: Float[Array, " entry"]
    acceptance: Float[Array, ""]


class Umbrella(NamedTuple):
    """For each number of hybridizations, its weight, and the sums over warm-up from which that follows."""

    log_weight: Float[Array, " number"]
    mass: Float[Array, " number"]  # in proportion to its posterior
    sweeps: Float[Array, " number"]
    visits: Float[Array, " number"]


class Tuning(NamedTuple):
    metric: Metric
    log_step_size: Float[Array, ""]
    glide_factor: Float[Array, "entry entry"]
    log_glide_step: Float[Array, ""]
    ridges: Float[Array, "entry entry"]  # row i: how the other entries go along with entry i
    slowness: Float[Array, " entry"]  # autocorrelation times, in sweeps
    log_shift: Float[Array, "move entry"]
    share: Float[Array, " move"]  # of its turns that each move takes
    suspicion: Float[Array, "locus stray"]  # how often each sequence is tried as a stray; set at the start
    neighbour: Int[Array, "locus stray"]  # a sequence whose source it may well share
    strayed: Float[Array, "locus stray"]  # the share of warm-up in which it was a stray
    anchors: Anchors
    umbrella: Umbrella


class Window(NamedTuple):
    """The sweeps since the last estimate."""

    trajectories: Float[Array, ""]
    shifts: Float[Array, "move entry"]
    position: Float[Array, "sweep shared"]
    gradient: Float[Array, "sweep shared"]
    values: Float[Array, "sweep entry"]  # logs, relative to the root's height
    in_use: Bool[Array, "sweep entry"]
    glide_products: Float[Array, "entry entry"]  # the summed outer products of the glides' gradients
    glide_counts: Float[Array, " entry"]  # of the gradients in which each entry was in use
    diagonal: Float[Array, "3 other"]  # sums of positions, squared positions and squared gradients
    gene: Float[Array, "2 locus class"]  # counts, and sums of squared gradients
    crowding: Float[Array, " entry"]  # summed


class Chain(NamedTuple):
    seed: Key  # sweep i uses this key folded with i, so how sweeps are split into calls changes nothing
    sweeps: Int[Array, ""]
    state: State
    tuning: Tuning
    window: Window
    tally: Tally  # of each move, in this window of warm-up or since warm-up ended
    visit: Visit  # the last trajectory
    glide_gradients: Float[Array, "end entry"]  # at the last `GLIDE_ENDS`


def nudge(log_step: Array, uses: Array, excess_acceptance: Array) -> Array:
    """One step of Robbins-Monro."""
    return jnp.clip(log_step + 1.5 * excess_acceptance / (uses + 2) ** 0.6, -20.0, 1.5)
