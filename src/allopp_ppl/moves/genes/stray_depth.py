"""Read a gene tree's outgroup as a paralogue or as a deep coalescence, at the same distance from the others.

A chain starts with every paralogue as a deep coalescence, and θ above the root grows to suit them. A redraw must hit the distance by
chance. Here the root comes down and the paralogue's own length makes up for it, or the reverse, so the likelihood stays the same.

The new root t' of a paralogue is drawn above its floor. With s substitutions to a unit of the root's height, its own length is
s·(t − t'), which gives the Jacobian s. Where lineages have rates, it also makes up for the depth of the tip that it leaves.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from allopp_ppl.model.substitution import Process, branch_rates
from allopp_ppl.model.terms.term import Input
from allopp_ppl.moves.chain import Chain
from allopp_ppl.moves.genes.rerooting import decide_rerooting, tip_chances
from allopp_ppl.moves.move import Move, Part, Turn
from allopp_ppl.moves.state import Tally
from allopp_ppl.trees.arrays import choose, once, put, select
from allopp_ppl.trees.gene_tree import GeneTree
from allopp_ppl.trees.segments import depth_in
from allopp_ppl.trees.taxa import Taxa


def _reroot(
    taxa: Taxa,
    species_root: Array,
    mean_wait: Array,
    tip_depth: Float[Array, " tip"],
    species: Int[Array, " sequence"],
    tree: GeneTree,
    process: Process,
    uniform: Array,
) -> tuple[GeneTree, Float[Array, ""]]:
    root = tree.size - 2
    outgroup, ingroup = once((tree.children[root].min(), tree.children[root].max()))
    top = tree.height[root]
    old = tree.tip_of[outgroup]
    floor = jnp.maximum(species_root, tree.node_height[ingroup])
    rates = (process.rate * process.weight).sum() * branch_rates(process, tree)[root]
    slope = rates.sum()
    was_paralogue = old == taxa.tips
    chance = tip_chances(taxa, species[outgroup][None])[0]

    tip = jnp.where(was_paralogue, choose(uniform[1], chance), old)
    shortfall = rates[tree.children[root].argmin()] * tip_depth[tip]
    low = jnp.where(was_paralogue, top, floor - mean_wait * jnp.log(uniform[0]))
    high = jnp.where(was_paralogue, top + (tree.pendant[outgroup] + shortfall) / slope, top)
    pendant = slope * (high - low) - shortfall
    log_to_paralogue = jnp.log(slope * mean_wait * chance[tip]) + (low - floor) / mean_wait
    rerooted = tree._replace(
        height=put(tree.height, root, jnp.where(was_paralogue, high, low)),
        tip_of=put(tree.tip_of, outgroup, jnp.where(was_paralogue, tip, taxa.tips)),
        pendant=put(tree.pendant, outgroup, jnp.where(was_paralogue, 0.0, pendant)),
    )
    possible = (tree.size > 1) & (outgroup < tree.capacity) & (floor < jnp.minimum(low, high)) & (pendant > 0)
    log_hastings = jnp.where(was_paralogue, -log_to_paralogue, log_to_paralogue)
    return once(select(possible, rerooted, tree)), jnp.where(possible, log_hastings, -jnp.inf)


def reroot(turn: Turn, _: tuple, chain: Chain) -> tuple[Chain, Tally]:
    model = turn.model
    state = chain.state
    taxa = turn.model.spec.taxa
    segments = model.segments(state.topology, state.sites)
    root = taxa.nodes - 1
    uniform = turn.locus_uniforms(3)
    tip_depth = depth_in(segments, jnp.arange(taxa.tips), jnp.zeros(taxa.tips))
    propose = partial(_reroot, taxa, segments.bottom[root], segments.theta[root], tip_depth)
    genes, log_hastings = jax.vmap(propose)(turn.loci.species, state.genes, model.process(state.sites), uniform[:, 1:])
    state, _accepted, tally = decide_rerooting(turn, state, state._replace(genes=genes), uniform[:, 0], log_hastings)
    return chain._replace(state=state), tally


MOVES = [Move("stray depth", Part(reroot, Input.GENE_TREES | Input.ASSIGNMENT, rewires=True))]
