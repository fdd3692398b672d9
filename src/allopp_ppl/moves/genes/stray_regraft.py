"""Give a small clade of a gene tree new sources, and let it join the rest anew: an SPR with a sequence reassignment.

Alike sequences hold one another wherever they are: a contaminant and its source as two strays from a third species, a diploid as
a stray beside polyploids in the wrong subgenome, or surplus copies of several individuals. None can leave alone. So a suspect
*leads* the way to a new tip, and the rest of its clade follow.

The clade is so many coalescences above its leader, and stays whole. So it is as likely to be chosen for the way back.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from allopp_ppl.model.terms.term import Input
from allopp_ppl.moves.chain import Chain
from allopp_ppl.moves.chance import index_below
from allopp_ppl.moves.genes.rerooting import tip_chances
from allopp_ppl.moves.genes.suspects import Suspects, suspects_of
from allopp_ppl.moves.move import Move, Part, Turn
from allopp_ppl.moves.proposal import Proposal, unchanged
from allopp_ppl.moves.responses.reattach import REDRAW
from allopp_ppl.moves.responses.respond import METROPOLIS_HASTINGS
from allopp_ppl.trees.arrays import choose, descendants, once, put
from allopp_ppl.trees.gene_tree import GeneTree, parents
from allopp_ppl.trees.species_tree import Topology
from allopp_ppl.trees.taxa import Taxa

CLIMBS = (8, 4, 2, 1)  # the odds of the leader's parent, its grandparent, and so on

# The chances of a follower's new source.
NEAREST = 0.55  # the tip of its own species that is nearest to the leader's
SAME = 0.4  # the leader's
ANYWHERE = 0.05  # so that every state has a way back


def _nearest_tips(taxa: Taxa, topology: Topology) -> Int[Array, "tip species"]:
    """Nodes are numbered from the tips to the root."""
    meeting = jnp.where(np.eye(taxa.tips, dtype=bool), 0, topology.ancestor)
    tips_of = np.eye(len(taxa.subgenomes), dtype=bool)[:, taxa.species_of_tip]
    return once(jnp.where(tips_of[None], meeting[:, None, :], taxa.nodes).argmin(2))


def _resourced(
    taxa: Taxa, nearest: Int[Array, "tip species"], suspects: Suspects, tree: GeneTree, uniform: Array
) -> tuple[Int[Array, " sequence"], Bool[Array, " sequence"], Float[Array, ""]]:
    """The new sources, the clade and the log Hastings ratio."""
    leader = choose(uniform[0], suspects.weight)
    parent = parents(tree)
    line = [parent[leader]]
    for _ in CLIMBS[1:]:
        line.append(parent[line[-1]])
    clade = descendants(parent, jnp.stack(line)[choose(uniform[1], jnp.array(CLIMBS))])[: tree.capacity]
    clade &= tree.real_sequence

    # The move neither makes nor ends a paralogue or a route.
    is_held = (tree.tip_of == taxa.tips) | (False if tree.route is None else tree.route > 0)
    clade &= ~(clade & is_held).any()

    chance = tip_chances(taxa, suspects.species[leader][None])[0]
    left = jnp.minimum(tree.tip_of[leader], taxa.tips - 1)
    reached = choose(uniform[2], put(chance, left, 0.0))
    way, anywhere = uniform[3:].reshape(2, -1)
    followed = jnp.where(way < NEAREST + SAME, reached, index_below(anywhere, taxa.tips))
    followed = jnp.where(way < NEAREST, nearest[reached][suspects.species], followed)
    tip_of = once(jnp.where(clade, put(followed, leader, reached), tree.tip_of))

    def log_chance(tips: Array, start: Array, end: Array) -> Array:
        following = NEAREST * (tips == nearest[end][suspects.species]) + SAME * (tips == end) + ANYWHERE / taxa.tips
        each = put(following, leader, chance[end] / (1 - chance[start]))
        return jnp.where(clade, jnp.log(each), 0.0).sum()

    return tip_of, clade, log_chance(tree.tip_of, reached, left) - log_chance(tip_of, left, reached)


def regraft_clade(turn: Turn, _: tuple, chain: Chain) -> Proposal:
    state = chain.state
    taxa = turn.model.spec.taxa
    propose = partial(_resourced, taxa, _nearest_tips(taxa, state.topology))
    uniform = turn.locus_uniforms(3 + 2 * state.genes.capacity)
    tip_of, clade, log_hastings = jax.vmap(propose)(suspects_of(turn, chain), state.genes, uniform)
    return unchanged(state)._replace(tip_of=tip_of, moved=clade, locus_hastings=log_hastings)


MOVES = [Move("stray clade, redraw", METROPOLIS_HASTINGS, Part(regraft_clade, Input.ASSIGNMENT), response=REDRAW)]
