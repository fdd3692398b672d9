"""Sequences along a gene tree, by msprime's mutation models."""

from dataclasses import dataclass

import msprime
import numpy as np
import tskit
from jaxtyping import Int
from scipy.special import gammaincinv

from allopp_ppl.simulation.genealogy import Genealogy


@dataclass
class Evolution:
    """How one locus evolves. The defaults are those of the paper's simulations."""

    rate: float = 1.0
    exchangeabilities: tuple[float, ...] = (1, 3, 1, 1, 3, 1)  # AC AG AT CG CT GT
    frequencies: tuple[float, ...] = (0.3, 0.2, 0.2, 0.3)
    gamma_categories: int = 1
    gamma_shape: float = 1.0
    invariant_share: float = 0.0
    clock_sd: float = 0.0


def transitions_by(kappa: float, kappa_pyrimidine: float | None = None) -> tuple[float, ...]:
    return 1, kappa, 1, 1, kappa if kappa_pyrimidine is None else kappa_pyrimidine, 1


def _tree_sequence(genealogy: Genealogy, stretch: np.ndarray, extra: np.ndarray, sites: int) -> tskit.TreeSequence:
    n = len(genealogy.children) + 1
    height = genealogy.height
    time = np.zeros(len(genealogy.height))
    for node in reversed(range(n, len(height))):
        below = genealogy.children[node - n]
        time[below] = time[node] - np.maximum(
            (height[node] - height[below]) * stretch[below] + extra[below], 1e-12 * (1 + abs(time[node]))
        )
    tables = tskit.TableCollection(sites)
    tables.nodes.set_columns(flags=(np.arange(len(height)) < n).astype(np.uint32), time=time)
    parent = np.repeat(np.arange(n, len(height), dtype=np.int32), 2)
    child = genealogy.children.ravel().astype(np.int32)
    tables.edges.set_columns(left=np.zeros(len(child)), right=np.full(len(child), sites), parent=parent, child=child)
    tables.sort()
    return tables.tree_sequence()


def draw_sequences(
    rng: np.random.Generator,
    genealogy: Genealogy,
    evolution: Evolution,
    sites: int,
    deviates: np.ndarray | None = None,
    pendant: np.ndarray | None = None,
) -> Int[np.ndarray, "sequence site"]:
    """Bases as 0 to 3. Under a relaxed clock, standard normal `deviates` set the rate above each node. `pendant` has
    the substitutions that each sequence has of its own."""
    frequencies = np.array(evolution.frequencies) / np.sum(evolution.frequencies)
    # msprime's mutations come at one rate, and some leave the base as it is. Our unit is one real substitution.
    # (Its own GTR class builds the same matrix, but can round an entry below zero.)
    change = np.zeros((4, 4))
    change[np.triu_indices(4, 1)] = evolution.exchangeabilities
    change = (change + change.T) * frequencies
    change /= 1.01 * change.sum(1).max()
    model = msprime.MatrixMutationModel(list("ACGT"), frequencies, change + np.diag(1 - change.sum(1)))
    rate = evolution.rate / (frequencies @ change.sum(1)) / (1 - evolution.invariant_share)
    middles = (np.arange(evolution.gamma_categories) + 0.5) / evolution.gamma_categories
    medians = gammaincinv(evolution.gamma_shape, middles)
    if medians[-1] < 1e-200:  # a tiny shape underflows; there a quantile is proportional to p^(1/shape)
        medians = (middles / middles[-1]) ** (1 / evolution.gamma_shape)
    rates = rate * rng.choice(medians / medians.mean(), sites) * (rng.random(sites) >= evolution.invariant_share)
    rate_map = msprime.RateMap(position=np.arange(sites + 1), rate=rates) if np.ptp(rates) else rates[0]
    deviates = rng.normal(size=len(genealogy.height)) if deviates is None else deviates
    extra = np.zeros(len(deviates))
    if pendant is not None:
        extra[: len(pendant)] = pendant / evolution.rate
    stretch = genealogy.rate * np.exp(evolution.clock_sd * deviates - evolution.clock_sd**2 / 2)
    tree = _tree_sequence(genealogy, stretch, extra, sites)
    mutated = msprime.sim_mutations(
        tree, rate_map, model=model, random_seed=rng.integers(1, 2**32), record_provenance=False
    )
    bases = np.tile(rng.choice(4, sites, p=frequencies), (tree.num_samples, 1))
    bases[:, mutated.sites_position.astype(int)] = mutated.genotype_matrix(alleles=tuple("ACGT")).T
    return bases
