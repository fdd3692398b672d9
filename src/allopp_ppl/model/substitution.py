"""Transition probabilities of JC, K80, HKY, TN93 and GTR, with gamma rates and invariant sites."""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import gammaincinv

from allopp_ppl.spec import ModelSpec
from allopp_ppl.trees.arrays import add, once
from allopp_ppl.trees.gene_tree import GeneTree
from allopp_ppl.trees.species_tree import Sites

PURINE = np.array([True, False, True, False])
EXCHANGE = np.array([[0, 0, 1, 2], [0, 0, 3, 4], [1, 3, 0, 5], [2, 4, 5, 0]])  # AC AG AT CG CT GT
LOG_SHAPE_RANGE = (np.log(0.01), np.log(1000.0))
JACOBI_SWEEPS = 5  # the error is squared in each
LEAST_GAP = 1e-7  # between two eigenvalues whose vectors' gradient is still right


class Process(NamedTuple):
    """What turns branch lengths into transition probabilities, for every locus."""

    rate: Float[Array, "locus category"]  # clock rate × site rate
    weight: Float[Array, "locus category"]  # the share of sites in each category
    invariant_share: Float[Array, " locus"]
    clock_sd: Float[Array, " locus"]
    frequencies: Float[Array, "locus 4"]
    eigenvalues: Float[Array, "locus 3"]  # of the rate matrix, but for its 0
    matrices: Float[Array, "locus 3 4 4"]  # the projections that go with them


def at_all_loci(spec: ModelSpec, sites: Sites, name: str, fixed: Array | float) -> Array:
    """A site's values, with `fixed` at the loci where it is not free."""
    free = spec.loci_with(name)
    if len(free) == len(spec.loci):
        return sites[name]
    fixed = jnp.asarray(fixed, float)
    values = jnp.broadcast_to(fixed, (len(spec.loci), *fixed.shape))
    return values.at[free].set(sites[name], unique_indices=True) if len(free) else values


@cache
def _gamma_series(categories: int) -> Float[np.ndarray, "term category"]:
    """Chebyshev coefficients, in log shape, of the log of each category's median rate. JAX lacks the gamma quantile."""
    low, high = LOG_SHAPE_RANGE
    points = np.polynomial.chebyshev.chebpts1(64)
    shape = np.exp(low + (points + 1) * (high - low) / 2)
    medians = gammaincinv(shape[:, None], (np.arange(categories) + 0.5) / categories)
    return np.polynomial.chebyshev.chebfit(points, np.log(medians / medians.mean(1, keepdims=True)), len(points) - 1)


def gamma_rates(shape: Float[Array, " locus"], categories: int) -> Float[Array, "locus category"]:
    """The medians of equally likely slices of a gamma distribution, scaled to mean 1, as in BEAST."""
    low, high = LOG_SHAPE_RANGE
    series = _gamma_series(categories)
    angle = jnp.arccos(jnp.clip(2 * (jnp.log(shape) - low) / (high - low) - 1, -1 + 1e-9, 1 - 1e-9))
    return jnp.exp(jnp.cos(angle[:, None] * np.arange(len(series))[None, :]) @ series)


def _categories(spec: ModelSpec, sites: Sites) -> tuple[Array, Array]:
    counts = np.array([locus.gamma_categories for locus in spec.loci])
    rate = jnp.ones((len(counts), counts.max()))
    for count in set(counts.tolist()) - {1}:
        rates = gamma_rates(at_all_loci(spec, sites, "gamma_shape", 1.0), count)
        rate = jnp.where((counts == count)[:, None], jnp.pad(rates, ((0, 0), (0, counts.max() - count))), rate)
    return rate, jnp.asarray((np.arange(counts.max())[None, :] < counts[:, None]) / counts[:, None])


def _tn93(frequencies: Array, kappa_purine: Array, kappa_pyrimidine: Array) -> tuple[Array, Array]:
    """The three non-zero eigenvalues of the rate matrix, and their projections."""
    a, c, g, t = frequencies
    purines = a + g
    pyrimidines = c + t
    scale = 0.5 / (purines * pyrimidines + kappa_purine * a * g + kappa_pyrimidine * c * t)
    decay = [jnp.ones(()), purines * kappa_purine + pyrimidines, pyrimidines * kappa_pyrimidine + purines]
    same_class = PURINE[:, None] == PURINE[None, :]
    within = same_class * (frequencies / jnp.where(PURINE, purines, pyrimidines))[None, :]
    rest = np.eye(4) - within
    projections = [within - frequencies[None, :], rest * PURINE[:, None], rest * ~PURINE[:, None]]
    return -scale * jnp.stack(decay), jnp.stack(projections)


def _product(a: Array, b: Array) -> Array:
    return sum((a[:, k, None] * b[None, k, :] for k in range(1, 4)), a[:, 0, None] * b[None, 0, :])


def _eigenvectors(symmetric: Float[Array, "4 4"]) -> Float[Array, "4 4"]:
    """As columns, by Jacobi's rotations. Unlike `eigh` they call no library, so the compiled sweep can be stored whole."""
    first_of_pair, second_of_pair = (jnp.eye(4)[np.tile(index, JACOBI_SWEEPS)] for index in np.triu_indices(4, 1))

    def rotate(carry: tuple[Array, Array], pair: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        matrix, vectors = carry
        p, q = pair
        pp, qq, pq = (jnp.outer(*ends) for ends in ((p, p), (q, q), (p, q)))
        gap = (matrix * (qq - pp)).sum()
        angle = jnp.arctan2(2 * (matrix * pq).sum() * jnp.where(gap < 0, -1, 1), jnp.abs(gap)) / 2
        rotation = once(jnp.eye(4) + (jnp.cos(angle) - 1) * (pp + qq) + jnp.sin(angle) * (pq - pq.T))
        return (_product(rotation.T, once(_product(matrix, rotation))), _product(vectors, rotation)), None

    return jax.lax.scan(rotate, (symmetric, jnp.eye(4)), (first_of_pair, second_of_pair))[0][1]


def _gtr(frequencies: Array, exchangeabilities: Array) -> tuple[Array, Array]:
    """As `_tn93`. The rate matrix is similar to a symmetric one."""
    rates = exchangeabilities[EXCHANGE] * (1 - np.eye(4)) * frequencies[None, :]
    leaving = rates.sum(1)
    similarity = jnp.sqrt(frequencies[:, None] / frequencies[None, :])
    symmetric = (rates - jnp.diag(leaving)) * similarity / (frequencies * leaving).sum()
    vectors = _eigenvectors(jax.lax.stop_gradient(symmetric))
    diagonal = once(_product(vectors.T, once(_product(symmetric, vectors))))

    # This adds nothing, but gives the vectors' gradient by first-order perturbation. It stays finite where eigenvalues coincide.
    fixed = jax.lax.stop_gradient(diagonal)
    gap = jnp.diag(fixed)[None, :] - jnp.diag(fixed)[:, None]
    vectors += _product(vectors, (diagonal - fixed) * gap / (gap**2 + LEAST_GAP**2))

    non_zero = np.arange(3) + (np.arange(3) >= jnp.diag(fixed).argmax())
    vectors = vectors.T[non_zero]
    return jnp.diag(diagonal)[non_zero], vectors[:, :, None] * vectors[:, None, :] / similarity[None]


def process_of(spec: ModelSpec, sites: Sites) -> Process:
    def override(name: str, values: Array) -> Array:
        return jnp.asarray(values).at[spec.loci_with(name)].set(sites[name]) if spec.uses(name) else values

    frequencies = at_all_loci(spec, sites, "frequencies", jnp.full(4, 0.25))
    kappa = at_all_loci(spec, sites, "kappa", 1.0)
    kappa_pyrimidine = override("kappa_pyrimidine", kappa)
    if spec.uses("exchangeabilities"):
        one = jnp.ones_like(kappa)
        exchangeabilities = override("exchangeabilities", jnp.stack([one, kappa, one, one, kappa_pyrimidine, one], 1))
        eigenvalues, matrices = jax.vmap(_gtr)(frequencies, exchangeabilities)
    else:
        eigenvalues, matrices = jax.vmap(_tn93)(frequencies, kappa, kappa_pyrimidine)
    site_rate, weight = _categories(spec, sites)
    invariant = at_all_loci(spec, sites, "invariant_share", 0.0)
    rate = site_rate * (at_all_loci(spec, sites, "rate", 1.0) / (1 - invariant))[:, None]
    clock_sd = at_all_loci(spec, sites, "clock_sd", 0.0)
    return once(
        Process(rate, weight * (1 - invariant)[:, None], invariant, clock_sd, frequencies, eigenvalues, matrices)
    )


def transition_probabilities(process: Process, length: Float[Array, " branch"]) -> Float[Array, "branch category 4 4"]:
    """For one locus. It builds P − I, which keeps short branches exact."""
    distance = length[:, None] * process.rate[None, :]
    decay = once(jnp.expm1(distance[None] * process.eigenvalues[:, None, None]))
    changes = (decay[k, :, :, None, None] * process.matrices[k][None, None] for k in range(3))
    return sum(changes, jnp.eye(4)[None, None])


def branch_rates(process: Process, tree: GeneTree) -> Float[Array, "coalescence 2"]:
    """Of the two branches below each coalescence, relative to the locus's rate."""
    if not len(tree.deviate):
        return jnp.ones(tree.children.shape)
    return jnp.exp(process.clock_sd * tree.deviate[tree.children] - process.clock_sd**2 / 2)


def branch_lengths(process: Process, tree: GeneTree) -> Float[Array, "coalescence 2"]:
    """Of the two branches below each coalescence, before the locus's rate."""
    depth = tree.node_height if tree.depth is None else tree.depth
    length = jnp.where(tree.real[:, None], depth[tree.capacity :, None] - depth[tree.children], 1.0)
    length *= branch_rates(process, tree)
    # These are in substitutions, whatever the locus's rate.
    if own := [each for each in (tree.pendant, tree.second_allele) if each is not None and len(each)]:
        pendant = jnp.concatenate([add(own), jnp.zeros(len(tree.height))])[tree.children]
        length += pendant / (process.rate * process.weight).sum()
    return length


def root_matrix(process: Process) -> Float[Array, "category 4 4"]:
    """Every row holds the base frequencies, times the category's share of the sites."""
    return jnp.broadcast_to(
        process.weight[:, None, None] * process.frequencies[None, None, :], (len(process.rate), 4, 4)
    )
