"""Give a small clade of a gene tree new sources, and let it join the rest anew: an SPR with a sequence reassignment.

Alike sequences hold one another wherever they are: a contaminant and its source as two strays from a third species, a diploid as
a stray beside polyploids in the wrong subgenome, or surplus copies of several individuals. They may even keep a flow
alive that brings them back to where they belong. None can leave alone. So a suspect *leads* the way to a new tip, and the rest of
its clade follow.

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
from allopp_ppl.trees.arrays import choose, descendants, once, put, select
from allopp_ppl.trees.flows import Passes, flows_taken, passes_of, routed, source_of
from allopp_ppl.trees.gene_tree import GeneTree, parents
from allopp_ppl.trees.segments import Segments
from allopp_ppl.trees.species_tree import Topology
from allopp_ppl.trees.taxa import Taxa

CLIMBS = (8, 4, 2, 1)  # the odds of the leader's parent, its grandparent, and so on

# The chances of a follower's new source.
NEAREST = 0.55  # the tip of its own species that is nearest to the leader's
SAME = 0.4  # the leader's
ANYWHERE = 0.05  # so that every state has a way back

TAKES = 0.25  # the chance that the clade takes a flow which its leader reaches


def _nearest_tips(taxa: Taxa, topology: Topology) -> Int[Array, "tip species"]:
    """Nodes are numbered from the tips to the root."""
    meeting = jnp.where(np.eye(taxa.tips, dtype=bool), 0, topology.ancestor)
    tips_of = np.eye(len(taxa.subgenomes), dtype=bool)[:, taxa.species_of_tip]
    return once(jnp.where(tips_of[None], meeting[:, None, :], taxa.nodes).argmin(2))


def _clade_of(tree: GeneTree, leader: Array, uniform: Array) -> Bool[Array, " sequence"]:
    parent = parents(tree)
    line = [parent[leader]]
    for _ in CLIMBS[1:]:
        line.append(parent[line[-1]])
    node = jnp.stack(line)[choose(uniform, jnp.array(CLIMBS))]
    return descendants(parent, node)[: tree.capacity] & tree.real_sequence


def _new_sources(
    taxa: Taxa,
    nearest: Int[Array, "tip species"],
    species: Int[Array, " sequence"],
    old: Int[Array, " sequence"],
    leader: Array,
    uniform: Array,
) -> tuple[Int[Array, " sequence"], Float[Array, " sequence"]]:
    """A source for every sequence, as if it were in the clade, and its part of the log Hastings ratio."""
    chance = tip_chances(taxa, species[leader][None])[0]
    left = jnp.minimum(old[leader], taxa.tips - 1)
    reached = choose(uniform[0], put(chance, left, 0.0))
    way, anywhere = uniform[1:].reshape(2, -1)
    followed = jnp.where(way < NEAREST + SAME, reached, index_below(anywhere, taxa.tips))
    new = once(put(jnp.where(way < NEAREST, nearest[reached][species], followed), leader, reached))

    def log_chances(sources: Array, start: Array, end: Array) -> Array:
        following = NEAREST * (sources == nearest[end][species]) + SAME * (sources == end) + ANYWHERE / taxa.tips
        return jnp.log(put(following, leader, chance[end] / (1 - chance[start])))

    return new, log_chances(old, reached, left) - log_chances(new, left, reached)


def _new_flows(
    segments: Segments, passes: Passes, left: Array, reached: Array, old: Array, uniform: Float[Array, " flow"]
) -> tuple[Int[Array, ""], Float[Array, ""]]:
    """The bits of the flows that the clade takes from the leader's new source, and their log Hastings ratio."""
    before, after = (TAKES * (segments.on_path[tip, passes.receiver] & passes.is_present) for tip in (left, reached))
    took = (old >> passes.slot) & 1 > 0
    takes = uniform < after
    log_hastings = jnp.log(jnp.where(took, before, 1 - before) / jnp.where(takes, after, 1 - after)).sum()
    return (takes << passes.slot).sum(), log_hastings


def _propose(
    taxa: Taxa,
    nearest: Array,
    flows: tuple[Segments, Passes] | None,
    suspects: Suspects,
    tree: GeneTree,
    uniform: Array,
) -> tuple[GeneTree, Bool[Array, " sequence"], Float[Array, ""]]:
    """The tree with its new sources, the clade, and the log Hastings ratio."""
    leader = choose(uniform[0], suspects.weight)
    clade = _clade_of(tree, leader, uniform[1])
    old = source_of(tree)
    for_sources, for_flows = jnp.split(uniform[2:], [1 + 2 * tree.capacity])
    new, log_ratios = _new_sources(taxa, nearest, suspects.species, old, leader, for_sources)
    log_hastings = jnp.where(clade, log_ratios, 0.0).sum()
    source = jnp.where(clade, new, old)

    # No way back leads to a paralogue, or to a clade whose members take different flows.
    is_held = old == taxa.tips
    proposed = tree._replace(tip_of=source)
    if flows is not None:
        taken = flows_taken(tree)
        is_held |= taken != taken[leader]
        bits, log_ratio = _new_flows(*flows, old[leader], new[leader], taken[leader], for_flows)
        proposed = routed(*flows, tree, source, jnp.where(clade, bits, taken))
        log_hastings += log_ratio
    is_free = ~(clade & is_held).any()
    return once(select(is_free, proposed, tree)), clade & is_free, jnp.where(is_free, log_hastings, 0.0)


def regraft_clade(turn: Turn, _: tuple, chain: Chain) -> Proposal:
    state = chain.state
    spec = turn.model.spec
    segments = turn.model.segments(state.topology, state.sites)
    flows = (segments, passes_of(segments)) if spec.flows else None
    propose = partial(_propose, spec.taxa, _nearest_tips(spec.taxa, state.topology), flows)
    uniform = turn.locus_uniforms(3 + 2 * state.genes.capacity + spec.flows)
    genes, clade, log_hastings = jax.vmap(propose)(suspects_of(turn, chain), state.genes, uniform)
    return unchanged(state)._replace(tip_of=genes.tip_of, route=genes.route, moved=clade, locus_hastings=log_hastings)


MOVES = [Move("stray clade, redraw", METROPOLIS_HASTINGS, Part(regraft_clade, Input.ASSIGNMENT), response=REDRAW)]
