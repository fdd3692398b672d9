"""Hamiltonian Monte Carlo on all continuous sites at once, with each gene node held in its segment."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from allopp_ppl.model.joint import Model
from allopp_ppl.model.loci import Loci
from allopp_ppl.moves.chance import Key
from allopp_ppl.moves.coordinates import from_coordinates, to_coordinates
from allopp_ppl.moves.crowding import crowding
from allopp_ppl.moves.leapfrog import leapfrog
from allopp_ppl.moves.shift import shifted_sites
from allopp_ppl.moves.state import State, Tally
from allopp_ppl.trees.gene_tree import sort_by_height
from allopp_ppl.trees.species_tree import Sites

DENSE_RATES = 32  # up to so many clock rates join the dense block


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


def _block_names(model: Model, coordinates: Sites) -> tuple[list[str], list[str]]:
    dense = [name for name, _ in shifted_sites(model.spec.taxa)]
    dense += ["rate"] * (0 < len(model.spec.loci) - 1 <= DENSE_RATES)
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


def hmc(
    key: Key, state: State, model: Model, loci: Loci, metric: Metric, step_size: Array, steps: Array | int
) -> tuple[State, Tally, Visit]:
    coordinates, frame = to_coordinates(model, state)
    start = to_blocks(model, coordinates)
    gene_class = jnp.where(frame.unbounded, metric.gene.shape[1] - 1, frame.placement.segment)
    gene_scale = jnp.take_along_axis(metric.gene, gene_class, 1)
    crowded = crowding(model.spec.taxa, state.topology, frame.placement.segment, state.genes.real)
    narrowing = jnp.minimum(jnp.sqrt(metric.crowding / crowded), 1.5)
    factor = metric.dense * jnp.pad(narrowing, (0, start.dense.size - len(crowded)), constant_values=1.0)[:, None]

    def whiten(dense: Array, blocks: Blocks) -> Blocks:
        return Blocks(
            (dense * blocks.dense[None, :]).sum(1), metric.diagonal * blocks.diagonal, gene_scale * blocks.gene
        )

    def log_density(position: Blocks) -> tuple[Array, State]:
        return from_coordinates(model, loci, state, frame, _from_blocks(model, position, coordinates))

    both_ways = partial(whiten, factor), partial(whiten, factor.T)
    end = leapfrog(key, state, start, log_density, both_ways, step_size, steps)
    genes = jax.vmap(sort_by_height)(end.state.genes)
    visit = Visit(end.position, end.gradient, jnp.where(genes.real, gene_class, -1), crowded, end.acceptance)
    return end.state._replace(genes=genes), end.tally, visit
