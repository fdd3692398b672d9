"""Transition probabilities of JC, K80, HKY, TN93 and GTR, with gamma rates and invariant sites."""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import gammaincinv

from allopp_ppl.spec import ModelSpec
from allopp_ppl.trees.arrays import once
from allopp_ppl.trees.gene_tree import GeneTree
from allopp_ppl.trees.species_tree import Sites

PURINE = np.array([True, False, True, False])
EXCHANGE = np.array([[0, 0, 1, 2], [0, 0, 3, 4], [1, 3, 0, 5], [2, 4, 5, 0]])  # AC AG AT CG CT GT
LOG_SHAPE_RANGE = (np.log(0.01), np.log(1000.0))
SQUARINGS = 10
TAYLOR_TERMS = 8


class Process(NamedTuple):
    """What turns branch lengths into transition probabilities, for every locus."""

    rate: Float[Array, "locus category"]  # clock rate × site rate
    weight: Float[Array, "locus category"]  # the share of sites in each category
    invariant_share: Float[Array, " locus"]
    clock_sd: Float[Array, " locus"]
    frequencies: Float[Array, "locus 4"]
    eigenvalues: Float[Array, "locus term"]  # empty where any locus has GTR
    matrices: Float[Array, "locus term 4 4"]  # the projections that go with them, or else Qᵏ/k!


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
    return sum((a[..., :, k, None] * b[..., None, k, :] for k in range(1, 4)), a[..., :, 0, None] * b[..., None, 0, :])


def _gtr(frequencies: Array, exchangeabilities: Array) -> Array:
    rates = exchangeabilities[EXCHANGE] * (1 - np.eye(4)) * frequencies[None, :]
    leaving = rates.sum(1)
    generator = (rates - jnp.diag(leaving)) / (frequencies * leaving).sum()
    terms = [generator]
    for k in range(2, TAYLOR_TERMS + 1):
        terms.append(_product(terms[-1], generator) / k)
    return jnp.stack(terms)


def process_of(spec: ModelSpec, sites: Sites) -> Process:
    def override(name: str, values: Array) -> Array:
        return jnp.asarray(values).at[spec.loci_with(name)].set(sites[name]) if spec.uses(name) else values

    frequencies = at_all_loci(spec, sites, "frequencies", jnp.full(4, 0.25))
    kappa = at_all_loci(spec, sites, "kappa", 1.0)
    kappa_pyrimidine = override("kappa_pyrimidine", kappa)
    if spec.uses("exchangeabilities"):
        one = jnp.ones_like(kappa)
        exchangeabilities = override("exchangeabilities", jnp.stack([one, kappa, one, one, kappa_pyrimidine, one], 1))
        eigenvalues = jnp.zeros((len(kappa), 0))
        matrices = jax.vmap(_gtr)(frequencies, exchangeabilities)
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
    """For one locus. Both forms build P − I, which keeps short branches exact."""
    distance = length[:, None] * process.rate[None, :]
    identity = np.eye(4)[None, None]
    if len(process.eigenvalues):
        decay = once(jnp.expm1(distance[None] * process.eigenvalues[:, None, None]))
        return sum(
            (decay[k, :, :, None, None] * process.matrices[k][None, None] for k in range(3)), jnp.asarray(identity)
        )
    # Scaling and squaring: an eigendecomposition has no gradient where eigenvalues coincide.
    step = jnp.minimum(distance, 50.0)[:, :, None, None] / 2**SQUARINGS
    change = jnp.zeros((*distance.shape, 4, 4))
    for k in reversed(range(TAYLOR_TERMS)):
        change = (change + process.matrices[k][None, None]) * step
    return identity + jax.lax.fori_loop(0, SQUARINGS, lambda _, x: 2 * x + _product(x, x), change)


def branch_rates(process: Process, tree: GeneTree) -> Float[Array, "coalescence 2"]:
    """Of the two branches below each coalescence, relative to the locus's rate."""
    if not len(tree.deviate):
        return jnp.ones(tree.children.shape)
    return jnp.exp(process.clock_sd * tree.deviate[tree.children] - process.clock_sd**2 / 2)


def branch_lengths(process: Process, tree: GeneTree) -> Float[Array, "coalescence 2"]:
    """Of the two branches below each coalescence, before the locus's rate."""
    length = jnp.where(tree.real[:, None], tree.height[:, None] - tree.node_height[tree.children], 1.0)
    length *= branch_rates(process, tree)
    if len(tree.pendant):  # in substitutions, whatever the locus's rate
        pendant = jnp.concatenate([tree.pendant, jnp.zeros(len(tree.height))])[tree.children]
        length += pendant / (process.rate * process.weight).sum()
    return length


def root_matrix(process: Process) -> Float[Array, "category 4 4"]:
    """Every row holds the base frequencies, times the category's share of the sites."""
    return jnp.broadcast_to(
        process.weight[:, None, None] * process.frequencies[None, None, :], (len(process.rate), 4, 4)
    )
