"""Read a gene tree's outgroup as a paralogue or as a deep coalescence, at the same distance from the others.

A chain starts with every paralogue as a deep coalescence, and θ above the root grows to suit them. A redraw must hit the distance by
chance. Here the root comes down and the paralogue's own length makes up for it, or the reverse, so the likelihood stays the same.

The new root t' of a paralogue is drawn above its floor. With s substitutions to a unit of the root's height, its own length is
s·(t − t'), which gives the Jacobian s.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from allopp_ppl.model.substitution import Process, branch_rates
from allopp_ppl.moves.chain import Chain
from allopp_ppl.moves.genes.rereading import decide_rereading, tip_chances
from allopp_ppl.moves.move import Move, Part, Turn
from allopp_ppl.moves.state import Tally
from allopp_ppl.trees.arrays import choose, once, put, select
from allopp_ppl.trees.gene_tree import GeneTree
from allopp_ppl.trees.taxa import Taxa

TURNS = 2


def _reread(
    taxa: Taxa,
    species_root: Array,
    mean_wait: Array,
    species: Int[Array, " sequence"],
    tree: GeneTree,
    process: Process,
    uniform: Array,
) -> tuple[GeneTree, Float[Array, ""]]:
    root = tree.size - 2
    outgroup, ingroup = once((tree.children[root].min(), tree.children[root].max()))
    top, old, floor = tree.height[root], tree.tip_of[outgroup], jnp.maximum(species_root, tree.node_height[ingroup])
    slope = (process.rate * process.weight).sum() * branch_rates(process, tree)[root].sum()
    was_paralogue, chance = old == taxa.tips, tip_chances(taxa, species[outgroup][None])[0]

    low = jnp.where(was_paralogue, top, floor - mean_wait * jnp.log(uniform[0]))
    high = jnp.where(was_paralogue, top + tree.pendant[outgroup] / slope, top)
    tip = jnp.where(was_paralogue, choose(uniform[1], chance), old)
    log_to_paralogue = jnp.log(slope * mean_wait * chance[tip]) + (low - floor) / mean_wait
    reread = tree._replace(
        height=put(tree.height, root, jnp.where(was_paralogue, high, low)),
        tip_of=put(tree.tip_of, outgroup, jnp.where(was_paralogue, tip, taxa.tips)),
        pendant=put(tree.pendant, outgroup, jnp.where(was_paralogue, 0.0, slope * (high - low))),
    )
    possible = (tree.size > 1) & (outgroup < tree.capacity) & (floor < low) & (low < high)
    log_hastings = jnp.where(was_paralogue, -log_to_paralogue, log_to_paralogue)
    return once(select(possible, reread, tree)), jnp.where(possible, log_hastings, -jnp.inf)


def reread(turn: Turn, _: tuple, chain: Chain) -> tuple[Chain, Tally]:
    model, state, taxa = turn.model, chain.state, turn.model.spec.taxa
    segments, root, uniform = model.segments(state.topology, state.sites), taxa.nodes - 1, turn.locus_uniforms(3)
    propose = partial(_reread, taxa, segments.bottom[root], segments.theta[root])
    genes, log_hastings = jax.vmap(propose)(turn.loci.species, state.genes, model.process(state.sites), uniform[:, 1:])
    state, _accepted, tally = decide_rereading(turn, state, segments, genes, uniform[:, 0], log_hastings)
    return chain._replace(state=state), tally


# It moves the root along a branch, so no ancestral bases can be held.
MOVES = [Move("stray depth", lambda _: TURNS, Part(reread, prunes=True), applies=lambda model: model.spec.strays)]
