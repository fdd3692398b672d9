"""Cut a gene lineage that reaches a flow, and let it find its way up again: the gene trees' SPR in the network.

At each flow that it reaches it tosses a fair coin, so that a flow of tiny share is tried too, and it joins the rest as the
coalescent would. Only the coins and the likelihood then decide.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from allopp_ppl.model.coalescent import log_paralogues_last
from allopp_ppl.model.flows import shares_of
from allopp_ppl.model.terms.flows import FLOW_WAYS, has_flows
from allopp_ppl.model.terms.standard import COALESCENT
from allopp_ppl.model.terms.term import Input
from allopp_ppl.moves.chain import Chain
from allopp_ppl.moves.genes.locus_by_locus import Tries, try_on_genes
from allopp_ppl.moves.genes.rejoin import Levelled, levelled
from allopp_ppl.moves.move import Move, Part, Turn
from allopp_ppl.moves.state import Tally
from allopp_ppl.trees.arrays import choose, descendants, first, once, put, select
from allopp_ppl.trees.flows import Passes, Ways, flows_taken, passes_of, routed, source_of, ways_of
from allopp_ppl.trees.gene_tree import GeneTree, height_order_after, parents, regraft, renumber, representatives
from allopp_ppl.trees.segments import Segments, first_arrival, to_height, to_level

TRIES = 3


def _tops(tree: GeneTree, parent: Int[Array, " node"]) -> Float[Array, " node"]:
    return jnp.where(parent == jnp.arange(len(parent)), jnp.inf, tree.node_height[parent])


def _branches(
    segments: Segments, passes: Passes, tree: GeneTree, parent: Array
) -> tuple[Ways, Bool[Array, "flow node"]]:
    """The ways of the nodes, and whether the branch above each reaches each flow."""
    below = representatives(tree)
    ways = Ways(*(part[:, below] for part in ways_of(segments, passes, source_of(tree), flows_taken(tree))))
    at = passes.height[:, None]
    return ways, once(
        ways.reaches & (tree.node_height[None, :] < at) & (at <= _tops(tree, parent)[None, :]) & tree.real_node[None, :]
    )


def _arrival(
    segments: Segments,
    uniform: Array,
    tip: Array,
    span: Float[Array, " 2"],
    tips: Int[Array, " node"],
    bottom: Array,
    top: Array,
) -> tuple[Array, Array]:
    """Within one epoch, on the path of `tip`: the branch that first catches the loose lineage, and the height, which may be endless."""
    start = jnp.maximum(jnp.maximum(bottom, span[0]), segments.bottom[segments.ancestor[tip, tips]])
    heights = jnp.concatenate([start, jnp.minimum(top, span[1])])
    is_finite = jnp.isfinite(heights)
    levels = jnp.where(
        is_finite, to_level(segments, jnp.full(len(heights), tip), jnp.where(is_finite, heights, 0.0))[0], heights
    )
    target, level = first_arrival(uniform, *jnp.split(levels, 2))
    return target, jnp.where(level < jnp.inf, to_height(segments, tip[None], level[None])[0][0], jnp.inf)


def _propose(
    shared: tuple[Segments, Passes, Array], _: None, current: Levelled, uniform: Array
) -> tuple[Levelled, Array]:
    segments, passes, shares = shared
    tree = current.tree
    n = tree.capacity
    count = len(shares)
    node = jnp.arange(2 * n - 1)
    ways, crosses = _branches(segments, passes, tree, current.parent)
    loose = choose(uniform[0], crosses.any(0))
    joint = current.parent[loose]
    foot = tree.node_height[loose]

    # Its new way, as if it never joined the rest.
    tips = [ways.tip[0, loose]]
    takes = []
    for flow in range(count):
        reaches = segments.on_path[tips[-1], passes.receiver[flow]] & passes.is_present[flow]
        takes.append(
            jnp.where(foot < passes.height[flow], reaches & (uniform[1 + flow] < 0.5), ways.takes[flow, loose])
        )
        tips.append(jnp.where(takes[-1], passes.donor_tip[flow], tips[-1]))

    # It joins the rest in the first epoch in which it is caught. The lineage above a gene tree's root has none to join.
    is_below = descendants(current.parent, loose)
    top = _tops(tree, current.parent)
    top = put(top, tree.children[jnp.maximum(joint - n, 0)].sum() - loose, top[joint])
    top = jnp.where(tree.real_node & ~is_below & (node != joint), top, -jnp.inf)
    limits = jnp.concatenate([jnp.zeros(1), passes.height, jnp.full(1, jnp.inf)])
    spans = jnp.stack([jnp.maximum(limits[:-1], foot), limits[1:]], 1)
    arrive = jax.vmap(partial(_arrival, segments), (0, 0, 0, 0, None, None))
    targets, heights = once(
        arrive(uniform[1 + count :].reshape(count + 1, -1), jnp.stack(tips), spans, ways.tip, tree.node_height, top)
    )
    height = heights.min()
    target = targets[first(heights == height)]
    has_joint = joint != loose
    cut = jnp.where(has_joint, joint - n, 0)
    moved = select(has_joint, regraft(tree, cut, loose, target, height), tree)

    # Above that it goes the way of the branch that it joined.
    taken = (jnp.where(height < passes.height, ways.takes[:, target], jnp.stack(takes)) << passes.slot).sum()
    is_later = ((foot < passes.height) << passes.slot).sum()
    taken = jnp.where(is_below[:n], flows_taken(tree) & ~is_later | taken & is_later, flows_taken(tree))
    moved = once(routed(segments, passes, moved, source_of(tree), taken))
    new_ways, new_crosses = _branches(segments, passes, moved, parents(moved))

    def log_weight(ways: Ways, crosses: Array) -> Float[Array, ""]:
        """Its choices under the model over those under the coins, and the chance of cutting it."""
        choices = jnp.log(2 * jnp.where(ways.takes[:, loose], shares, 1 - shares))
        return jnp.where(crosses[:, loose], choices, 0.0).sum() - jnp.log(crosses.any(0).sum())

    log_ratio = (
        log_weight(new_ways, new_crosses)
        - log_weight(ways, crosses)
        + log_paralogues_last(segments, moved)
        - current.log_factor
    )
    in_order = ((moved.node_height[moved.children] < moved.height[:, None]).all(1) | ~tree.real).all()  # rounding
    is_possible = crosses.any() & new_crosses[:, loose].any() & in_order & (~has_joint | (height < jnp.inf))
    proposal = select(is_possible, renumber(moved, *height_order_after(moved, cut)), tree)
    return levelled(segments, once(proposal)), jnp.where(is_possible, log_ratio, -jnp.inf)


def change_ways(turn: Turn, _: tuple, chain: Chain) -> tuple[Chain, Tally]:
    model = turn.model
    shared = model.shared(chain.state.topology, chain.state.sites)

    def tried() -> tuple:
        passes = passes_of(shared.segments)
        count = model.spec.flows
        given = shared.segments, passes, shares_of(shared.sites)[passes.slot]
        needed = (count + 1) * 2 * chain.state.genes.capacity
        tries = Tries(_propose, needed, given, None, TRIES, (COALESCENT, FLOW_WAYS))
        return try_on_genes(turn, tries, chain.state, shared, False)

    state, tally = jax.lax.cond(has_flows(shared), tried, lambda: (chain.state, Tally(*jnp.zeros(3))))
    return chain._replace(state=state), tally


MOVES = [Move("flow taken or left", Part(change_ways, Input.GENE_TREES | Input.ASSIGNMENT, rewires=True))]
