"""Make a gene tree's outgroup a paralogue, or end that, with the unrooted tree kept as it is in substitutions.

Among very few sequences, one stray decides the clock rate: the locus may be slow with a paralogue, or fast without one. Under a strict
clock the likelihood is the same, so the move needs no pruning. The oldest coalescence of the sequences that are no paralogues gets
a new height T above the species root, and the rate follows from T. One other sequence gets a new source too.

The move keeps a = rate × height for the k coalescences of the ingroup, and the length d of the branch to the outgroup.
Without a paralogue, (rate, heights) → (a, d, T) has the Jacobian 2·T·rateᵏ. With one, the root's wait W is drawn too, and
(rate, heights, pendant) → (a, d, T, W) has T·rateᵏ⁻¹.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from allopp_ppl.model.joint import Model
from allopp_ppl.model.strays import log_assignment
from allopp_ppl.model.substitution import at_all_loci
from allopp_ppl.moves import state as metropolis
from allopp_ppl.moves.chain import Chain
from allopp_ppl.moves.chance import index_below
from allopp_ppl.moves.move import Move, Part, Turn
from allopp_ppl.moves.state import Tally
from allopp_ppl.trees.arrays import choose, once, put, select
from allopp_ppl.trees.gene_tree import GeneTree
from allopp_ppl.trees.taxa import Taxa

AT_HOME = 0.6  # of the new sources; the rest are any tip
PATIENCE = 1.5  # the mean of a drawn wait, in θ above the root
TURNS = 16


def _reread(
    taxa: Taxa,
    floor: Array,
    mean_wait: Array,
    species: Int[Array, " sequence"],
    tree: GeneTree,
    rate: Array,
    uniform: Array,
) -> tuple[GeneTree, Float[Array, ""], Float[Array, ""]]:
    """The tree, the rate and the log Hastings ratio."""
    root, n = tree.size - 2, tree.capacity
    outgroup, ingroup = tree.children[root].min(), tree.children[root].max()
    other = index_below(uniform[0], tree.size - 1)
    other += other >= outgroup
    top, below, was_paralogue = once((tree.height[root], tree.node_height[ingroup], tree.tip_of[outgroup] == taxa.tips))
    stem = rate * (2 * top - below) + tree.pendant[outgroup]

    waits = -mean_wait * jnp.log(uniform[1:3])
    drawn = floor + waits[0]
    new_rate = jnp.where(was_paralogue, (stem + rate * below) / 2, rate * below) / drawn
    new_top = jnp.where(was_paralogue, drawn, drawn + waits[1])
    pendant = jnp.where(was_paralogue, 0.0, stem - new_rate * (2 * new_top - drawn))

    def log_drawn(is_paralogue: Array, rate: Array, below: Array, top: Array) -> Array:
        """The density with which the move draws this reading, given a and d."""
        oldest = jnp.where(is_paralogue, below, top)
        log_waits = (floor - top) / mean_wait - (1 + is_paralogue) * jnp.log(mean_wait)
        log_jacobian = root * jnp.log(rate) + jnp.log(oldest * jnp.where(is_paralogue, 1 / rate, 2.0))
        return jnp.where(oldest > floor, log_waits + log_jacobian, -jnp.inf)

    both = jnp.stack([outgroup, other])
    home = taxa.species_of_tip[None, :] == species[both][:, None]
    chance = once(AT_HOME * home / home.sum(1, keepdims=True) + (1 - AT_HOME) / taxa.tips)
    old, new = tree.tip_of[both], jax.vmap(choose)(uniform[3:], chance)
    new = jnp.where(jnp.stack([~was_paralogue, old[1] == taxa.tips]), taxa.tips, new)
    log_chance = jnp.log(jnp.pad(chance, ((0, 0), (0, 1)), constant_values=1.0))  # a paralogue is not drawn
    log_hastings = (log_chance[np.arange(2), old] - log_chance[np.arange(2), new]).sum()
    log_hastings += log_drawn(was_paralogue, rate, below, top) - log_drawn(~was_paralogue, new_rate, drawn, new_top)

    reread = tree._replace(
        height=put(jnp.where(tree.real, tree.height * rate / new_rate, tree.height), root, new_top),
        tip_of=put(put(tree.tip_of, outgroup, new[0]), other, new[1]),
        pendant=put(tree.pendant, outgroup, pendant),
    )
    possible = (outgroup < n) & (ingroup >= n) & (tree.size > 2) & (rate > 0) & (was_paralogue | (pendant > 0))
    return *once(select(possible, (reread, new_rate), (tree, rate))), jnp.where(possible, log_hastings, -jnp.inf)


def _log_prior_ratio(model: Model, new: Array, old: Array) -> Array:
    prior = model.priors.distribution("clock_rate")
    return jnp.where(prior.support(new), prior.log_prob(new) - prior.log_prob(old), -jnp.inf)


def reread(turn: Turn, _: tuple, chain: Chain) -> tuple[Chain, Tally]:
    model, state, spec = turn.model, chain.state, turn.model.spec
    segments, root, uniform = model.segments(state.topology, state.sites), spec.taxa.nodes - 1, turn.locus_uniforms(6)
    rate = model.shards.own(at_all_loci(spec, state.sites, "rate", 0.0))  # 0 marks one that is fixed
    propose = partial(_reread, spec.taxa, segments.bottom[root], PATIENCE * segments.theta[root])
    genes, new_rate, log_hastings = jax.vmap(propose)(turn.loci.species, state.genes, rate, uniform[:, 1:])
    coalescent, assignment = model.log_coalescent(segments, genes), log_assignment(spec, state.sites, turn.loci, genes)
    change = coalescent - state.log_coalescent + assignment - state.log_assignment
    change = jnp.where(log_hastings > -jnp.inf, change + _log_prior_ratio(model, new_rate, rate), -jnp.inf)
    accepted, tally = metropolis.decide(uniform[:, 0], change, log_hastings)

    before = state.genes, rate, state.log_coalescent, state.log_assignment
    genes, rate, coalescent, assignment = select(accepted, (genes, new_rate, coalescent, assignment), before)
    rates = model.shards.whole(rate)[spec.loci_with("rate")]
    state = state._replace(
        sites={**state.sites, "rate": rates},
        genes=genes,
        log_prior=state.log_prior + _log_prior_ratio(model, rates, state.sites["rate"]).sum(),
        log_coalescent=coalescent,
        log_assignment=assignment,
    )
    return chain._replace(state=state), model.shards.total(tally)


def _applies(model: Model) -> bool:
    """A user's own prior may tie the rates together."""
    spec = model.spec
    is_strict = spec.uses("rate") and not spec.uses("clock_sd")
    return model.execution.tiny_trees and spec.strays and is_strict and model.priors.is_plain


# It moves the root along a branch, so no ancestral bases can be held.
MOVES = [Move("stray outgroup", lambda _: TURNS, Part(reread, prunes=True), applies=_applies)]
