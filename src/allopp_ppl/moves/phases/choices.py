"""Offer every site one other phase. Each offer is its own inverse, so a site may take it or leave it by a Gibbs step.

Most offers swap two haplotypes. Individuals that share a heterozygous site hold one another in their phase, so some offers swap two
subgenomes in many at once. Under a consensus, others give some haplotypes another base, which changes a dose or what was missed.
"""

from functools import partial
from itertools import combinations

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from allopp_ppl.data.packing import Choice, Loci, Reads
from allopp_ppl.model.joint import Model
from allopp_ppl.model.phases import Haplotypes, rows_at
from allopp_ppl.model.summed_phases import choice_between, weighed
from allopp_ppl.moves.chance import Key, fold, index_below, locus_keys, other_index_below, uniforms
from allopp_ppl.moves.state import State
from allopp_ppl.trees.arrays import first, once

PAIR, INDIVIDUAL, SPECIES, ALL = range(4)  # who takes part
OF_BASES = 0.4  # of the offers to a consensus
OFFERS = 24


def _pairs_of_bases(seen: int) -> np.ndarray:
    """Mostly two of those that were seen, and else one of them with one that would have been missed."""
    pairs = [one | other for one, other in combinations((1, 2, 4, 8), 2)]
    touching = [pair for pair in pairs if pair & seen]
    within = [pair for pair in pairs if pair & seen == pair] or touching
    return np.resize(touching + within * OFFERS, OFFERS) if seen else np.zeros(OFFERS)


PAIRS_OF_BASES = np.array([_pairs_of_bases(seen) for seen in range(16)], np.uint8)


def _partners(
    ancestor: Int[Array, "tip tip"],
    who: Array,
    scope: Array,
    rows: Int[Array, "individual haplotype"],
    species: Int[Array, " sequence"],
    tip_of: Int[Array, " sequence"],
    uniform: Array,
) -> tuple[Int[Array, " sequence"], Int[Array, " sequence"], Array]:
    """The row with which each swaps; the individual of each row on one side of the swap, or else -1; and one such row."""
    row = jnp.arange(len(tip_of))
    count = jnp.maximum((rows[who] >= 0).sum(), 1)
    place = index_below(uniform[0], count)
    one = rows[who, place]
    other = rows[who, other_index_below(uniform[1], count, place)]
    is_own = (rows[:, :, None] == row[None, None, :]).any(1)
    owner = jnp.where(is_own.any(0), first(is_own.T), -1)

    # Every individual that takes part swaps the two of its subgenomes that are nearest to those of the chosen pair.
    def nearest(end: Array, among: Bool[Array, "individual sequence"]) -> Bool[Array, " sequence"]:
        far = jnp.where(
            among, jnp.where(tip_of == tip_of[end], -1, ancestor[tip_of[end], tip_of])[None, :], ancestor.size
        )
        return (among & (tip_of[None, :] == tip_of[far.argmin(1)][:, None])).any(0)

    takes_part = jnp.stack([owner == who, owner == who, species == species[one], owner >= 0])[scope] & (one >= 0)
    left = nearest(one, is_own & takes_part[None, :])
    right = nearest(other, is_own & (takes_part & ~left)[None, :])
    left = jnp.where(scope == PAIR, row == one, left)
    right = jnp.where(scope == PAIR, row == other, right)

    # Two alleles of a subgenome go to those of the other in their order.
    fellows = owner[:, None] == owner[None, :]
    rank = (fellows & (left[:, None] == left[None, :]) & (left | right)[None, :] & (row[None, :] < row[:, None])).sum(1)
    pairs = fellows & left[:, None] & right[None, :] & (rank[:, None] == rank[None, :])
    pairs |= pairs.T
    return jnp.where(pairs.any(1), first(pairs), row), jnp.where(left, owner, -1), one


def site_uniforms(key: Key, reads: Reads) -> Float[Array, "chunk site"]:
    """They do not depend on how the loci are sharded."""
    return jax.vmap(lambda own: uniforms(own, reads.consensus.shape[2]))(fold(key, reads.number))


def _with_other_bases(
    key: Key, reads: Reads, who: Array, changing: Int[Array, "chunk sequence"], haplotypes: Haplotypes
) -> Haplotypes:
    """Two bases trade places at each site, in the individuals that show both or that show what the chosen one does.

    So relatives can come to have missed the same base together."""
    offer = index_below(site_uniforms(key, reads), OFFERS)
    pair = once(jnp.asarray(PAIRS_OF_BASES)[reads.consensus[:, who], offer])[:, None, :]
    is_alike = reads.consensus == reads.consensus[:, who][:, None, :]
    by_row = rows_at(once(jnp.where(is_alike | (reads.consensus & pair == pair), pair, 0)), changing)
    return jnp.where((changing >= 0)[:, :, None] & (haplotypes & by_row > 0), haplotypes ^ by_row, haplotypes)


def draw_choice(key: Key, model: Model, loci: Loci, state: State, swaps_a_pair: Array | bool) -> Choice:
    """One that `swaps_a_pair` does not depend on the state, so any move may be made while it is summed over."""
    reads = loci.reads
    haplotypes = state.haplotypes
    assert reads is not None and haplotypes is not None
    spec = model.spec
    uniform = uniforms(key, 3)
    who = index_below(uniform[0], reads.rows.shape[1])
    scopes = [PAIR, *[INDIVIDUAL] * spec.alleles, *[SPECIES, ALL] * (reads.rows.shape[1] > 1)]
    scopes += [PAIR] * (len(scopes) - 1) * (spec.mosaics > 0)  # only then is one mosaic's rate summed over its switches
    scope = jnp.where(swaps_a_pair, PAIR, jnp.asarray(scopes)[index_below(uniform[1], len(scopes))])

    keys = locus_keys(fold(key, 0), model.shards)
    ancestor = jnp.pad(state.topology.ancestor, (0, 1), constant_values=spec.taxa.nodes)  # a paralogue is far from all
    partner, changing, loose = jax.vmap(partial(_partners, ancestor, who, scope))(
        reads.rows, loci.species, state.genes.tip_of, jax.vmap(lambda key: uniforms(key, 2))(keys)
    )
    other = rows_at(haplotypes, partner[reads.locus])
    if spec.consensuses:
        of_bases = ~jnp.asarray(swaps_a_pair) & (who >= spec.mosaics) & (uniform[2] < OF_BASES)
        other = jnp.where(
            of_bases, _with_other_bases(fold(key, 1), reads, who, changing[reads.locus], haplotypes), other
        )
    choice = choice_between(reads, haplotypes, once(other))._replace(who=who, loose=loose)
    return weighed(reads, choice, state.sites)
