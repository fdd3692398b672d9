"""Move only those gene nodes that a change of the species history's heights comes near: a local rubber band.

`carry` moves every node above a species height, and long loci resist that. Here a node keeps e^x − e^f, where x is its
height and f the lowest place where it could be, both in units of about the standard error that its sequences leave. A node
within one unit of its floor goes along with it, and one far above stays. The topology is kept and the result always fits.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from allopp_ppl.data.packing import Loci
from allopp_ppl.model.substitution import Process
from allopp_ppl.moves.move import Part, Turn
from allopp_ppl.moves.proposal import Proposal
from allopp_ppl.moves.state import State
from allopp_ppl.trees.arrays import once, over_loci
from allopp_ppl.trees.gene_tree import GeneTree, joined_tips
from allopp_ppl.trees.segments import Segments


def sharpness(loci: Loci, process: Process) -> Float[Array, " locus"]:
    """Differences are Poisson, so √height has the standard error 1/√(8·sites·rate) at any height. A unit is 1.4 of those."""
    sites = jax.ops.segment_sum(loci.weights.sum(1), loci.locus, len(process.rate))
    return once(2 * jnp.sqrt(1 + sites * (process.rate * process.weight).sum(1)))


def give_way(
    old: Segments, new: Segments, tree: GeneTree, sharp: Float[Array, ""]
) -> tuple[GeneTree, Float[Array, ""]]:
    n, tips = tree.capacity, joined_tips(tree)
    old_floor, floor = (sharp * jnp.sqrt(each.bottom[each.ancestor[tips[:, 0], tips[:, 1]]]) for each in (old, new))
    before = once(sharp * jnp.sqrt(tree.node_height))
    gap = before[n:] - jnp.maximum(before[tree.children].max(1), old_floor)
    kept, floor = once((before[n:] + jnp.log(-jnp.expm1(-jnp.where(tree.real, gap, 1.0))), floor))

    def step(j: Array, place: Array) -> Array:
        value = jnp.logaddexp(kept[j], jnp.maximum(place[tree.children[j]].max(), floor[j]))
        return jax.lax.dynamic_update_index_in_dim(place, value, n + j, 0)

    after = jax.lax.fori_loop(0, n - 1, step, before)[n:]
    log_jacobian = jnp.where(tree.real, jnp.log(after / before[n:]) + before[n:] - after, 0.0).sum()
    return tree._replace(height=jnp.where(tree.real, (after / sharp) ** 2, 1.0)), log_jacobian


def _respond(turn: Turn, _: tuple, state: State, proposal: Proposal, new: Segments) -> tuple[GeneTree, Array]:
    sharp = sharpness(turn.loci, turn.model.process(state.sites))
    old = turn.model.segments(state.topology, state.sites)
    return over_loci(turn.model.execution.one_kernel, give_way, (old, new), (state.genes, sharp))


GIVE_WAY = Part(_respond)
