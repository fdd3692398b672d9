"""Hamiltonian Monte Carlo on all continuous sites at once, with each gene node held in its cell."""

from functools import partial

import jax.numpy as jnp
from jaxtyping import Array, Int

from allopp_ppl.model.joint import Model
from allopp_ppl.moves.chain import Blocks, Chain, Visit, nudge
from allopp_ppl.moves.entries import shifted_sites
from allopp_ppl.moves.hmc.coordinates import CONTINUOUS, from_coordinates, to_coordinates
from allopp_ppl.moves.hmc.crowding import crowding
from allopp_ppl.moves.hmc.leapfrog import leapfrog
from allopp_ppl.moves.move import Move, Part, Turn
from allopp_ppl.moves.state import State, Tally
from allopp_ppl.trees.species_tree import Sites, Topology

ACCEPTANCE = 0.75


def _block_names(model: Model, coordinates: Sites) -> tuple[list[str], list[str]]:
    dense = [name for name, _ in shifted_sites(model.spec.taxa)]
    dense += ["rate"] * model.plan.dense_rates
    return dense, sorted(coordinates.keys() - {*dense, "gene_height"})


def to_blocks(model: Model, coordinates: Sites) -> Blocks:
    dense, diagonal = (
        jnp.concatenate([jnp.zeros(0), *(coordinates[name].reshape(-1) for name in names)])
        for names in _block_names(model, coordinates)
    )
    return Blocks(dense, diagonal, coordinates["gene_height"])


def _from_blocks(model: Model, blocks: Blocks, like: Sites) -> Sites:
    coordinates = {"gene_height": blocks.gene}
    for values, names in zip(blocks, _block_names(model, like), strict=False):
        start = 0
        for name in names:
            coordinates[name] = values[start : start + like[name].size].reshape(like[name].shape)
            start += like[name].size
    return coordinates


def _segment_classes(model: Model, topology: Topology) -> Int[Array, " segment"]:
    """An inner segment goes by the slot of its foot's height, where that is steadier than the node's number."""
    taxa = model.spec.taxa
    node = jnp.arange(len(topology.up))
    if not model.plan.anchored:
        return node
    return jnp.where((node >= taxa.tips) & (node < taxa.nodes), taxa.tips + topology.heights.of_node, node)


def hmc(turn: Turn, _: tuple, chain: Chain) -> tuple[Chain, Tally]:
    model = turn.model
    loci = turn.completed
    state = chain.state
    tuning = chain.tuning
    window = chain.window
    metric = tuning.metric
    step_size = jnp.exp(tuning.log_step_size)

    # The frame is what the trajectory holds fixed: each gene node's cell. The metric may depend on it and on nothing
    # that moves.
    coordinates, frame = to_coordinates(model, loci, state)
    start = to_blocks(model, coordinates)
    unbounded, segment, real = model.shards.whole((frame.unbounded, frame.cells.segment, state.genes.real))
    gene_class = jnp.where(unbounded, metric.gene.shape[1] - 1, _segment_classes(model, state.topology)[segment])
    gene_scale = jnp.take_along_axis(metric.gene, gene_class, 1)
    crowded = crowding(model.spec.taxa, state.topology, segment, real)
    narrowing = jnp.minimum(jnp.sqrt(metric.crowding / crowded), 1.5)
    factor = metric.dense * jnp.pad(narrowing, (0, start.dense.size - len(crowded)), constant_values=1.0)[:, None]

    def whiten(dense: Array, blocks: Blocks) -> Blocks:
        return Blocks(
            (dense * blocks.dense[None, :]).sum(1), metric.diagonal * blocks.diagonal, gene_scale * blocks.gene
        )

    def log_density(position: Blocks) -> tuple[Array, State]:
        return from_coordinates(model, loci, state, frame, _from_blocks(model, position, coordinates))

    # Make the trajectory. Warm-up keeps its end, and tunes the step size.
    both_ways = partial(whiten, factor), partial(whiten, factor.T)
    end = leapfrog(turn, state, start, log_density, both_ways, step_size, turn.effort.leapfrog_steps)
    visit = Visit(end.position, end.gradient, jnp.where(real, gene_class, -1), crowded, end.acceptance)
    nudged = nudge(tuning.log_step_size, window.trajectories, end.acceptance - ACCEPTANCE)
    tuning = tuning._replace(log_step_size=jnp.where(turn.adapting, nudged, tuning.log_step_size))
    window = window._replace(trajectories=window.trajectories + turn.adapting)
    return chain._replace(state=end.state, tuning=tuning, window=window, visit=visit), end.tally


MOVES = [Move("hmc", Part(hmc, CONTINUOUS))]
