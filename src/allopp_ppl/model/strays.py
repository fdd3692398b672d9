"""The prior on where each sequence comes from, when some are strays (see docs/model.md).

Each sequence is a paralogue, or else from a tip of another species, or else at home. Of a polyploid individual's r sequences
at home, where a subgenome's share is s, each after the first s is surplus with the same-subgenome rate. All maps to
subgenomes with that surplus are alike.
"""

from functools import cache, partial
from math import comb
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from allopp_ppl.data.packing import Loci
from allopp_ppl.spec import STRAY_SITES, ModelSpec
from allopp_ppl.trees.flows import source_of
from allopp_ppl.trees.gene_tree import GeneTree
from allopp_ppl.trees.species_tree import Sites
from allopp_ppl.trees.taxa import Taxa

# Of the lognormal length that a paralogue has of its own. With a wider spread, short ones would stand in for unequal rates.
PENDANT_MEDIAN = 0.1
PENDANT_SPREAD = 0.6


class Sources(NamedTuple):
    """All that the prior of an assignment depends on."""

    strays: Float[Array, "*locus kind"]  # in the order of `STRAY_SITES`
    others: Float[Array, "*locus kind"]  # the sequences that could have been of that kind, and are not
    constant: Float[Array, "*locus"]

    def log_chance(self, rates: Float[Array, " kind"]) -> Float[Array, "*locus"]:
        rates = jnp.expand_dims(rates, range(self.constant.ndim))
        return (self.strays * jnp.log(rates) + self.others * jnp.log1p(-rates)).sum(-1) + self.constant


def log_pendant_density(length: Array) -> Array:
    """0 for the length 0, which is that of every other sequence."""
    log_length = jnp.log(jnp.where(length > 0, length, 1.0))
    value = jax.scipy.stats.norm.logpdf(log_length, np.log(PENDANT_MEDIAN), PENDANT_SPREAD) - log_length
    return jnp.where(length > 0, value, 0.0)


@cache
def _log_map_shares(widest: int, share: int) -> Float[np.ndarray, "subgenomes sequences surplus"]:
    """The log of C(r − s, e) over the number of maps of r sequences to k subgenomes that have the surplus e."""
    most = widest * share
    maps, table = np.zeros((2, widest + 1, most + 1, most + 1))
    maps[0, 0, 0] = 1
    for k, r in np.ndindex(widest, most + 1):
        for taken in range(r + 1):
            surplus = max(taken - share, 0)
            maps[k + 1, r, surplus:] += comb(r, taken) * maps[k, r - taken, : most + 1 - surplus]
    for k, r, e in zip(*np.nonzero(maps), strict=True):
        table[k, r, e] = np.log(comb(max(r - share, 0), e) / maps[k, r, e])
    return table


def at_home(taxa: Taxa, species: Int[Array, "*sequence"], tip_of: Int[Array, "*sequence"]) -> Bool[Array, "*sequence"]:
    return jnp.asarray(np.append(taxa.species_of_tip, -1))[tip_of] == species


def count_sources(spec: ModelSpec, individual: Array, species: Array, tree: GeneTree) -> Sources:
    taxa = spec.taxa
    share = 1 + spec.alleles
    real = tree.real_sequence
    tip_of = source_of(tree)
    subgenomes = jnp.asarray(taxa.subgenomes)[species]
    home = at_home(taxa, species, tip_of) & real
    paralogue = (tip_of == taxa.tips) & real
    foreign = real & ~home & ~paralogue
    log_others = np.log(np.maximum(taxa.tips - np.array(taxa.subgenomes), 1))

    parted = home & (subgenomes > 1)
    earlier = np.tri(len(real), k=-1, dtype=bool)
    fellow = (individual[:, None] == individual[None, :]) & parted[None, :]
    is_surplus = (fellow & earlier & (tip_of[:, None] == tip_of[None, :])).sum(1) >= share
    count = fellow.sum(1)
    surplus = (fellow & is_surplus[None, :]).sum(1)
    by_individual = jnp.asarray(_log_map_shares(max(taxa.subgenomes), share))[subgenomes, count, surplus]
    part = parted / jnp.maximum(count, 1)
    strays = jnp.stack([part * surplus, foreign, paralogue]).sum(1)
    others = jnp.stack([part * (jnp.maximum(count - share, 0) - surplus), home, real & ~paralogue]).sum(1)
    constant = jnp.where(parted, part * by_individual, 0.0) - foreign * jnp.asarray(log_others)[species]
    return Sources(strays, others, (constant + jnp.where(paralogue, log_pendant_density(tree.pendant), 0.0)).sum())


def sources_of(spec: ModelSpec, loci: Loci, genes: GeneTree) -> Sources:
    return jax.vmap(partial(count_sources, spec))(loci.individual, loci.species, genes)


def stray_rates(sites: Sites) -> Float[Array, " kind"]:
    return jnp.stack([sites[name] for name in STRAY_SITES])
