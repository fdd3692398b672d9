"""Make a gene tree's outgroup a paralogue, or end that, with the unrooted tree kept as it is in substitutions.

Among very few sequences, one stray decides the clock rate: the locus may be slow with a paralogue, or fast without one. Under a strict
clock the likelihood is the same, so the move needs no pruning unless lineages have rates. The outgroup joins at a new height t above
the species root, a paralogue's own length gets a uniform share u of its distance m to the others, and the rate follows. One other
sequence gets a new source too.

The move keeps m, and a = rate × height for the k other coalescences. Without a paralogue, (rate, heights) → (a, m, t) has the
Jacobian 2·t·rateᵏ. With one, (rate, heights, pendant) → (a, m, t, u) has that over m.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from allopp_ppl.model.joint import Model
from allopp_ppl.model.substitution import at_all_loci
from allopp_ppl.model.terms.term import Input
from allopp_ppl.moves.chain import Chain
from allopp_ppl.moves.chance import fold, index_below, uniforms
from allopp_ppl.moves.genes.rerooting import decide_rerooting, tip_chances
from allopp_ppl.moves.move import Move, Part, Turn
from allopp_ppl.moves.state import State, Tally, evaluate, log_ratios
from allopp_ppl.trees.arrays import choose, once, put, select
from allopp_ppl.trees.gene_tree import GeneTree
from allopp_ppl.trees.taxa import Taxa

PATIENCE = 1.5  # the mean of t, in θ above the root


def _reroot(
    taxa: Taxa,
    floor: Array,
    mean_wait: Array,
    species: Int[Array, " sequence"],
    tree: GeneTree,
    rate: Array,
    uniform: Array,
) -> tuple[GeneTree, Float[Array, ""], Float[Array, ""]]:
    """The tree, the rate and the log Hastings ratio."""
    # Pick a child of the root as the outgroup, and one other sequence.
    root = tree.size - 2
    side = index_below(uniform[0], 2)
    outgroup = tree.children[root, side]
    ingroup = tree.children[root, 1 - side]
    other = index_below(uniform[1], tree.size - 1)
    both = once(jnp.stack([outgroup, other + (other >= outgroup)]))
    top = tree.height[root]
    old = tree.tip_of[both]
    was_paralogue, distance = once((old[0] == taxa.tips, 2 * rate * top + tree.pendant[outgroup]))

    # Draw the new root and the pendant length. The rate follows from the distance that is kept.
    new_top = floor - mean_wait * jnp.log(uniform[2])
    pendant = jnp.where(was_paralogue, 0.0, uniform[3] * distance)
    new_top, new_rate = once((new_top, (distance - pendant) / (2 * new_top)))
    log_hastings = (new_top - top) / mean_wait + jnp.log(top / new_top) + root * jnp.log(rate / new_rate)
    log_hastings += jnp.where(was_paralogue, -1, 1) * jnp.log(distance)

    # Draw the two new sources.
    chance = tip_chances(taxa, species[both])
    new = jax.vmap(choose)(uniform[4:], chance)
    new = put(new, 0, jnp.where(was_paralogue, new[0], taxa.tips))
    log_chance = jnp.log(jnp.pad(chance, ((0, 0), (0, 1)), constant_values=1.0))  # a paralogue is not drawn
    log_hastings += (log_chance[np.arange(2), old] - log_chance[np.arange(2), new]).sum()

    rerooted = tree._replace(
        height=put(jnp.where(tree.real, tree.height * rate / new_rate, tree.height), root, new_top),
        tip_of=put(put(tree.tip_of, outgroup, new[0]), both[1], new[1]),
        pendant=put(tree.pendant, outgroup, pendant),
    )
    is_free = (tree.size > 1) & (outgroup < tree.capacity) & (old[1] < taxa.tips) & (rate > 0)
    possible = is_free & (top > floor) & (rerooted.node_height[ingroup] < new_top)
    return *once(select(possible, (rerooted, new_rate), (tree, rate))), jnp.where(possible, log_hastings, -jnp.inf)


def _log_prior_ratio(model: Model, new: Array, old: Array) -> Array:
    prior = model.priors.distribution("clock_rate")
    return jnp.where(prior.support(new), prior.log_prob(new) - prior.log_prob(old), -jnp.inf)


def reroot(turn: Turn, _: tuple, chain: Chain) -> tuple[Chain, Tally]:
    model = turn.model
    spec = model.spec
    state = chain.state

    def with_rates(state: State, rate: Float[Array, " locus"]) -> State:
        return state._replace(sites=state.sites | {"rate": model.shards.whole(rate)[spec.loci_with("rate")]})

    segments = model.segments(state.topology, state.sites)
    root = spec.taxa.nodes - 1
    uniform = turn.locus_uniforms(7)
    rate = model.shards.own(at_all_loci(spec, state.sites, "rate", 0.0))  # 0 marks one that is fixed
    propose = partial(_reroot, spec.taxa, segments.bottom[root], PATIENCE * segments.theta[root])
    genes, new_rate, log_hastings = jax.vmap(propose)(turn.loci.species, state.genes, rate, uniform[:, 1:])

    # Each locus decides as if its rate had no prior but its own.
    proposed = with_rates(state._replace(genes=genes), new_rate)
    log_prior_ratio = _log_prior_ratio(model, new_rate, rate)
    ratios = log_hastings, log_prior_ratio
    decided, accepted, tally = decide_rerooting(
        turn, state, proposed, uniform[:, 0], *ratios, not spec.taxa.lineage_rates
    )

    # Delayed acceptance: whatever else the terms above the gene trees say of the rates decides on the whole.
    at_loci = [term for term in model.terms if term.by_locus]
    decided = with_rates(decided, jnp.where(accepted, new_rate, rate))
    decided = evaluate(model, turn.loci, decided, turn.changes, at_loci)
    assumed = _log_prior_ratio(model, decided.sites["rate"], state.sites["rate"]).sum()
    stands = jnp.log(uniforms(fold(turn.key, -1))) < log_ratios(decided.terms, state.terms)[0] - assumed
    return chain._replace(state=select(stands, decided, state)), tally._replace(accepted=stands * tally.accepted)


CHANGES = Input.GENE_TREES | Input.ASSIGNMENT | Input.LOCUS_PARAMETERS
MOVES = [Move("stray outgroup", Part(reroot, CHANGES, rewires=True))]
