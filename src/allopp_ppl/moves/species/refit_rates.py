"""Rates for the lineages that a jump makes, such that each branch of the MUL-tree keeps its mean rate as far as the data know it.

A lineage with the same tips below it, the same foot and the same top keeps its rate. The others are drawn from a normal
approximation to their posterior: the prior is taken as rate = 1 + spread·u with u standard normal, and each branch's old mean rate as an
observation with the Poisson error of its substitutions. The jump back would draw the old ones in the same way.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt64

from allopp_ppl.moves.chance import Key, uniforms
from allopp_ppl.trees.anchors import tip_sums
from allopp_ppl.trees.arrays import first, once, put, running_total, unrolls
from allopp_ppl.trees.species_tree import History, Topology, has_parent, is_passage
from allopp_ppl.trees.taxa import Taxa

MOST_FRESH = 16  # a split makes 8 lineages, and a split with a merge 13


class Lineages(NamedTuple):
    history: History
    is_first: Bool[Array, " node"]  # strand of a lineage that is in use
    duration: Float[Array, " node"]
    branch: UInt64[Array, " node"]  # a code of the tips below, which is the same along a branch of the MUL-tree
    code: UInt64[Array, " node"]  # the same for all strands together


class Normal(NamedTuple):
    """Of u at the `fresh` lineages: `factor`·u − `centre` is standard normal."""

    fresh: Int[Array, " fresh"]
    used: Int[Array, ""]
    factor: Float[Array, "fresh fresh"]  # upper triangular
    centre: Float[Array, " fresh"]
    kept: Float[Array, " node"]  # the other lineages' rates, and 1 at these

    @property
    def is_real(self) -> Bool[Array, " fresh"]:
        return jnp.arange(len(self.fresh)) < self.used


def _lineages(taxa: Taxa, topology: Topology, history: History) -> Lineages:
    branch = tip_sums(taxa, topology)
    together = history.lineage[:, None] == history.lineage[None, :]
    is_first = (history.lineage == jnp.arange(taxa.segments)) & (has_parent(history.up) | ~is_passage(taxa))
    duration = history.height[history.up] - history.height
    return once(Lineages(history, is_first, duration, branch, (together * branch[None, :]).sum(1)))


def _cholesky(augmented: Float[Array, "n n+1"]) -> Float[Array, "n n+1"]:
    """From [RᵀR | b], [R | R⁻ᵀb]. It calls no library, so the compiled sweep can be stored whole."""
    size = len(augmented)

    def eliminate(rest: Array, k: Array) -> tuple[Array, Array]:
        row = once(jnp.where(jnp.arange(size + 1) >= k, rest[k], 0.0) / jnp.sqrt(rest[k, k]))
        return rest - row[:size, None] * row[None, :], row

    return jax.lax.scan(eliminate, augmented, jnp.arange(size), unroll=unrolls())[1]


def _normal(taxa: Taxa, spread: Array, sites: Array, source: Lineages, target: Lineages) -> Normal:
    """`sites` are those of all loci, each weighted by its clock rate."""
    rate = source.history.rate
    assert rate is not None
    same = (target.code[:, None] == source.code[None, :]) & source.is_first[None, :]
    same &= target.history.height[:, None] == source.history.height[None, :]
    same &= target.duration[:, None] == source.duration[None, :]
    is_kept = once(same.any(1))
    kept = jnp.where(is_kept, rate[first(same)], 1.0)
    is_fresh = target.is_first & ~is_kept
    size = min(MOST_FRESH, taxa.lineages)
    is_nth = is_fresh[None, :] & (running_total(is_fresh)[None, :] == np.arange(1, size + 1)[:, None])

    # Each branch of the new MUL-tree: the share of its time in each node's segment, and what it was like before.
    branch = target.branch[: taxa.nodes - 1, None]
    share = jnp.where(branch == target.branch[None, :], target.duration[None, :], 0.0)
    share = once(share / share.sum(1, keepdims=True))
    time = jnp.where(branch == source.branch[None, :], source.duration[None, :], 0.0)
    length = (time * rate[None, :]).sum(1)
    mean = jnp.where(length > 0, length / time.sum(1), 1.0)
    precision = sites * length / mean**2

    # A Bayesian linear regression of those means on u.
    design = once(spread * (share[:, None, :] * is_nth[:, target.history.lineage][None, :, :]).sum(2))
    both = once(jnp.concatenate([design, (mean - (share * kept[None, :]).sum(1))[:, None]], 1))
    rows = _cholesky(jnp.eye(size, size + 1) + ((precision[:, None] * design)[:, :, None] * both[:, None, :]).sum(0))
    return Normal(first(is_nth), is_fresh.sum(), rows[:, :-1], rows[:, -1], kept)


def _drawn(key: Key, normal: Normal, spread: Array, lineage: Int[Array, " node"]) -> Float[Array, " node"]:
    size = len(normal.fresh)
    goal = normal.centre + normal.is_real * jax.lax.erf_inv(2 * uniforms(key, size) - 1) * 2**0.5

    def substitute(done: Array, u: Array) -> Array:
        k = size - 1 - done
        return put(u, k, (goal[k] - (normal.factor[k] * u).sum()) / normal.factor[k, k])

    u = jax.lax.fori_loop(0, size, substitute, jnp.zeros(size), unroll=unrolls())
    return normal.kept + spread * jnp.where(lineage[:, None] == normal.fresh[None, :], u[None, :], 0.0).sum(1)


def _log_density(normal: Normal, spread: Array, rate: Float[Array, " node"]) -> Float[Array, ""]:
    u = jnp.where(normal.is_real, (rate[normal.fresh] - 1) / spread, 0.0)
    deviate = (normal.factor * u[None, :]).sum(1) - normal.centre
    terms = jnp.log(jnp.diag(normal.factor) / (spread * (2 * np.pi) ** 0.5)) - deviate**2 / 2
    return jnp.where(normal.is_real, terms, 0.0).sum()


def refit_rates(
    key: Key, taxa: Taxa, spread: Array, sites: Array, old: tuple[Topology, History], new: tuple[Topology, History]
) -> tuple[Float[Array, " node"], Float[Array, ""]]:
    """The new history's rates, and the log Hastings ratio."""
    before = _lineages(taxa, *old)
    after = _lineages(taxa, *new)
    assert before.history.rate is not None
    forth = _normal(taxa, spread, sites, before, after)
    rate = _drawn(key, forth, spread, after.history.lineage)
    back = _normal(taxa, spread, sites, after._replace(history=after.history._replace(rate=rate)), before)
    log_hastings = _log_density(back, spread, before.history.rate) - _log_density(forth, spread, rate)
    possible = (rate > 0).all() & (jnp.maximum(forth.used, back.used) <= len(forth.fresh))
    return jnp.where(possible, rate, 1.0), jnp.where(possible, log_hastings, -jnp.inf)
