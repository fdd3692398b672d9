"""Reversible jumps in the number of hybridizations: split and merge.

A split takes a speciation that lies directly below a hybridization. Each of its two children gets a hybridization of its own,
and their legs join pair by pair above. A merge is the reverse. The MUL-tree keeps its topology. Where the number is fixed, a
split and then a merge elsewhere move one hybridization to another part of the network.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from allopp_ppl.model.terms.term import Input
from allopp_ppl.moves.chance import Key, fold, index_below, log_logistic_density, logistic, uniforms
from allopp_ppl.moves.move import Part, Turn
from allopp_ppl.moves.responses.carry import CARRY
from allopp_ppl.moves.responses.still import STILL
from allopp_ppl.moves.species.passages import Mask, as_lineage, insert_hybridization, remove_hybridization
from allopp_ppl.moves.species.rearrange import jump, rearrangement
from allopp_ppl.moves.species.refit import Joint, Parting, refit
from allopp_ppl.moves.state import State
from allopp_ppl.trees.arrays import choose, descendants, first, select
from allopp_ppl.trees.species_tree import History, first_children, has_parent, is_passage, siblings
from allopp_ppl.trees.taxa import Taxa

# Standard deviations of the log ratio of the two heights that a split unties, and the powers of the loci that narrow them.
HEIGHT_STEPS = np.array([1.0, 0.5, 0.25])
NARROWING = np.array([0.2, 0.35, 0.5])
PAIRS_A_LOCUS = 0.5  # under one, since the gene trees follow


def _candidates(taxa: Taxa, history: History) -> tuple[Mask, Mask, Array, Array]:
    """The speciations that can split, and those that join two legs whose other legs are joined too. For each node, also
    its two children, and a node where those other legs join."""
    up = history.up
    lineage = history.lineage
    node = jnp.arange(taxa.segments)
    leg = is_passage(taxa) & has_parent(up)
    under = first_children(up)
    inner = (node >= taxa.tips) & (node < taxa.nodes)
    event = lineage[under]
    children = jnp.stack([under, siblings(up)[under]], 1)
    other_end = up[first((event[:, None] == event[None, :]) & (lineage[:, None] != lineage[None, :]) & leg[None, :])]
    ends = other_end[children]
    merges = (
        leg[children].all(1)
        & (event[children[:, 0]] != event[children[:, 1]])
        & (lineage[ends[:, 0]] == lineage[ends[:, 1]])
    )
    return inner & leg[up], inner & merges, children, ends[:, 0]


def _children(turn: Turn, history: History, clades: Array) -> tuple[Array, ...]:
    """Of a joint's two children: the θ at the foot, whether each is a leg, whether they would share a θ, and whether a
    strand of each holds several sequences at a locus."""
    taxa = turn.model.spec.taxa
    up, _, _, theta, theta_tip = history[:5]
    tips = slice(taxa.tips)
    node = jnp.arange(taxa.segments)
    is_leg = clades >= taxa.nodes
    is_child = (up[None, :] == clades[:, None]) & has_parent(up)[None, :]
    foot = jnp.where(clades < taxa.tips, theta_tip[clades], jnp.where(is_child, theta[None, :], 0.0).sum(1))
    below, direct = jax.vmap(jax.vmap(descendants, (None, 0)), (0, None))(
        jnp.stack([up, jnp.where(up >= taxa.nodes, node, up)]), clades
    )[:, :, tips]
    sequences = below.sum(1) * turn.effort.sequences_a_tip
    return foot, is_leg, ~direct.any(1).all(), jnp.clip(sequences - 1, 0.0, 1.0)


def _jump(
    turn: Turn, key: Key, history: History, eta: Array, may_split: Array, may_merge: Array
) -> tuple[History, Array]:
    model = turn.model
    taxa = turn.model.spec.taxa
    up, lineage, heights, theta = history[:4]

    # Choose a speciation to split or to merge at, and take out the hybridizations that will be replaced.
    splits, merges, children, other = _candidates(taxa, history)
    uniform = uniforms(key, 3)
    candidates = jnp.concatenate([splits & may_split, merges & may_merge])  # one node can be both
    chosen = choose(uniform[0], candidates)
    node = chosen % taxa.segments
    splitting = chosen < taxa.segments
    clades = jnp.where(splitting, children[node], first_children(up)[children[node]])
    sides = lineage[None, :] == lineage[clades][:, None]
    tied = lineage == lineage[node]
    # The first leg is the chosen node's own.
    own = tied & (~splitting | (lineage[up] == lineage[up[node]]))
    others = jnp.where(splitting, tied & ~own, lineage == lineage[other[node]])
    ends = jnp.stack([node, first(others)])
    bare = remove_hybridization(history, jnp.where(splitting, tied, sides.any(0)))
    in_own = own[bare.up]

    # The merged height is the geometric mean of the two.
    steps = HEIGHT_STEPS / len(model.spec.loci) ** NARROWING
    log_heights = jnp.log(heights[ends])
    drawn = jnp.asarray(steps)[index_below(uniform[1], len(steps))] * logistic(uniform[2])
    log_ratio = jnp.where(splitting, drawn, log_heights[1] - log_heights[0])
    height = jnp.exp(log_heights.mean())
    log_untie = jax.nn.logsumexp(log_logistic_density(log_ratio / steps) - np.log(steps * len(steps))) - jnp.log(height)

    # Draw the new hybridizations' heights and θ, to suit the populations around them.
    foot, is_leg, shares_theta, crowded = _children(turn, history, clades)
    strands = jnp.stack([own.sum(), others.sum()])
    pairs = PAIRS_A_LOCUS * len(model.spec.loci) * strands[:, None] * jnp.append(crowded, 1.0)[None, :]
    apart = height * jnp.exp(np.array([-0.5, 0.5]) * log_ratio)
    tops = (bare.height[bare.up[ends]], bare.theta[ends])
    joint = Joint(heights[clades], foot, is_leg, shares_theta, height, apart, *tops, pairs)
    parting = jnp.where(splitting, node, clades)
    old = Parting(theta[jnp.where(splitting, clades, children[ends, 0])], theta[parting], heights[up[parting]])
    new, log_refit = refit(fold(key, 0), model.plan.refit_candidates, model.priors, eta, joint, old, splitting)

    def split() -> tuple[History, Array]:
        parted = as_lineage(as_lineage(bare, own), others)._replace(
            height=jnp.where(own, apart[0], jnp.where(others, apart[1], heights)),
            theta=jnp.where(sides.any(0), jnp.where(in_own, new.rootward[0], new.rootward[1]), bare.theta),
        )
        for k in range(2):
            parted, _, fits = insert_hybridization(
                taxa, parted, sides[k], in_own, new.hybrid_height[k], new.hybrid_theta[k]
            )
        return parted, fits

    def merge() -> tuple[History, Array]:
        joined = as_lineage(bare, own | others)._replace(
            height=jnp.where(own | others, height, heights),
            theta=jnp.where(sides.any(0), jnp.where(sides[0], new.rootward[0], new.rootward[1]), bare.theta),
        )
        joined, _, fits = insert_hybridization(
            taxa, joined, own | others, own, new.hybrid_height[0], new.hybrid_theta[0]
        )
        return joined, fits

    # Build the new history. The ratio counts the candidates for the jump back.
    jumped, fits = jax.lax.cond(splitting, split, merge)
    splits, merges, _, _ = _candidates(taxa, jumped)
    log_choice = jnp.log(candidates.sum(dtype=float) / ((splits & may_merge).sum() + (merges & may_split).sum()))
    possible = (
        candidates.any() & fits & (apart.min() > joint.floor.max()) & (jnp.maximum(apart, height) < tops[0]).all()
    )
    log_hastings = log_choice + log_refit + jnp.where(splitting, -log_untie, log_untie)
    return select(possible, jumped, history), jnp.where(possible, log_hastings, -jnp.inf)


def _edit(turn: Turn, keeps_number: Bool[Array, ""], state: State, history: History) -> tuple[History, Array, Array]:
    taxa = turn.model.spec.taxa

    def step(index: Array, carry: tuple[History, Array]) -> tuple[History, Array]:
        allowed = ~keeps_number | (index == 0), ~keeps_number | (index == 1)
        jumped, log_hastings = _jump(turn, fold(turn.key, index), carry[0], state.sites["eta"], *allowed)
        return jumped, carry[1] + log_hastings

    edited, log_hastings = jax.lax.fori_loop(0, 1 + keeps_number, step, (history, jnp.zeros(())))
    return edited, jnp.zeros(taxa.segments, bool), log_hastings


JUMP = Part(_edit, Input.HISTORY, False)
MOVES = [
    jump("split or merge", JUMP, STILL),
    jump("split or merge, carry", JUMP, CARRY),
    rearrangement("split and merge, carry", JUMP._replace(settings=True), CARRY, spares=False, refits_rates=True),
]
