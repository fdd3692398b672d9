"""Draw a hybridization's height and the θ below it anew, given the gene trees: nearly a Gibbs step.

They bear only on the strands of one lineage, from its foot to the tops of its legs. The coalescences there are tallied in cells,
over all loci. Many candidates from the prior are then weighed by the tally alone, with the present values among them (iterated
importance resampling). That step is reversible under the tally's density, so the Hastings ratio is that density's.

Where lineages have rates all of this is in substitutions. Each leg's rate then keeps the length of its strands, and the gene trees
keep their depths.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from allopp_ppl.model.coalescent import lineages_left
from allopp_ppl.model.joint import Model
from allopp_ppl.model.terms.term import Input
from allopp_ppl.moves.chain import Chain
from allopp_ppl.moves.chance import fold, uniforms
from allopp_ppl.moves.entries import site_of_entry
from allopp_ppl.moves.move import Move, Part, Turn
from allopp_ppl.moves.proposal import Proposal, unchanged
from allopp_ppl.moves.responses.respond import METROPOLIS_HASTINGS
from allopp_ppl.moves.responses.same_depths import SAME_DEPTHS
from allopp_ppl.moves.responses.still import STILL
from allopp_ppl.moves.species.spare_thetas import draw_theta, log_theta_density
from allopp_ppl.trees.arrays import add, choose, first, once, put, running_total
from allopp_ppl.trees.gene_tree import GeneTree
from allopp_ppl.trees.segments import Segments, depth_in
from allopp_ppl.trees.species_tree import Sites, Topology, rate_slots
from allopp_ppl.trees.taxa import Taxa

CELLS = 48


class Cells(NamedTuple):
    """Along each strand. One that the lineage lacks has no events and no exposure."""

    rise: Float[Array, "strand cell"]  # of the middle, above the foot
    events: Float[Array, "strand cell"]
    exposure: Float[Array, "strand cell"]  # pairs of gene lineages × time


def tally_cells(
    model: Model, segments: Segments, genes: GeneTree, strands: Int[Array, " strand"], is_real: Array
) -> Cells:
    """It does not depend on where the hybridization lies."""
    count = len(strands)
    legs = segments.up[strands]
    floor = depth_in(segments, strands, segments.bottom[strands])
    node = jnp.arange(len(segments.up))[:, None]
    width = (depth_in(segments, legs, segments.top[legs]) - floor) / CELLS
    holds = ((node == strands[None, :]) | (node == legs[None, :])) & is_real[None, :]
    placement = model.place(segments, genes)
    strand = jnp.where(genes.real, first(jnp.pad(holds, ((0, 0), (0, 1))))[placement.segment], count)
    rise = depth_in(segments, placement.segment, genes.height) - jnp.append(floor, 0.0)[strand]
    cell = jnp.clip(rise / jnp.append(width, 1.0)[strand], 0, CELLS - 1).astype(int)
    index = once((strand * CELLS + cell).reshape(-1))
    leaving = placement.leaving[:, legs]

    def summed(values: Array | float) -> Float[Array, "strand cell"]:
        return jnp.zeros((count + 1) * CELLS).at[index].add(values).reshape(-1, CELLS)[:count]

    # A coalescence that leaves k lineages ends k pairs.
    ended = jax.vmap(lineages_left)(genes, placement).reshape(-1)
    events, ended, lasting = model.shards.total(
        (summed(1.0), summed(ended), is_real * (leaving * (leaving - 1) / 2).sum(0))
    )
    pairs = (lasting + ended.sum(1))[:, None] - running_total(ended) + ended / 2
    return once(Cells(width[:, None] * (np.arange(CELLS) + 0.5)[None, :], events, pairs * width[:, None]))


def _log_coalescent(
    cells: Cells, legs: Float[Array, " strand"], start: Array, end: Array, rise: Float[Array, " candidate"]
) -> Float[Array, " candidate"]:
    """θ runs from `start` to `end` over the `rise`, and is each leg's own above. In float32 the logarithms vectorise."""
    cells, legs, start, slope, rise = once(
        jax.tree.map(lambda x: x.astype(jnp.float32), (cells, legs, start, (end - start) / rise, rise))
    )
    middle, events, exposure = (x[:, :, None] for x in cells)
    start, slope, rise = (x[None, None, :] for x in (start, slope, rise))
    theta = jnp.where(middle < rise, start + slope * middle, legs[:, None, None])
    terms = once(events * jnp.log(theta) + exposure / theta)
    return -add(once(add(terms[:, cell] for cell in range(CELLS))).astype(float))


def _leg_rates(
    taxa: Taxa, topology: Topology, sites: Sites, segments: Segments, legs: Array, height: Float[Array, " candidate"]
) -> tuple[Float[Array, "candidate lineage"], Float[Array, " candidate"], Float[Array, " candidate"]]:
    """For each candidate, all lineages' rates, the log prior of the two legs', and the log Jacobian from their lengths."""
    slot = rate_slots(taxa, topology).of_node
    other = legs[first(slot[legs] != slot[legs[0]])]
    both = jnp.stack([legs[0], other])
    old = sites["lineage_rate"]
    stem = old[slot[topology.under[other]]]
    duration = segments.top[both][None, :] - height[:, None]
    rate = once(stem + (old[slot[both]] - stem)[None, :] * duration[:1] / duration)
    log_rate = jnp.log(rate)
    log_prior = -(log_rate + (log_rate / sites["lineage_sd"]) ** 2 / 2).sum(1)
    return jax.vmap(old.at[slot[both]].set)(rate), log_prior, -jnp.log(duration).sum(1)


def _propose(turn: Turn, _: tuple, chain: Chain) -> Proposal:
    model = turn.model
    topology, sites, genes = chain.state[:3]
    uniform = uniforms(turn.key, 2)
    taxa = model.spec.taxa
    segments = model.segments(topology, sites)
    eta = sites["eta"]

    # Choose a hybridization, the more often the slower its height mixes, and find its lineage's strands.
    slot = choose(uniform[0], topology.hybrids.active * chain.tuning.slowness[site_of_entry(taxa) == "hybrid_height"])
    foot = topology.under[topology.hybrids.owner[slot]]
    place = jnp.arange(max(taxa.subgenomes))
    members = topology.lineage == topology.lineage[foot]
    is_real = place < topology.strands[foot]
    strands = first(members[None, :] & (running_total(members)[None, :] == 1 + (place * is_real)[:, None]))
    floor = segments.bottom[foot]
    legs = topology.up[strands]
    is_tip = foot < taxa.tips
    species = jnp.asarray(taxa.species_of_tip)[jnp.minimum(foot, taxa.tips - 1)]

    # Draw candidates from the prior. Candidate 0 is the present state.
    drawn = uniforms(fold(turn.key, 0), 3, model.plan.origin_candidates)

    def thetas(uniform: Array, present: Array, shape: float) -> tuple[Array, Array, Array]:
        """The candidates, and their log densities under the prior and as drawn."""
        theta = once(put(draw_theta(uniform, eta, shape), 0, present))
        return theta, (shape - 1) * jnp.log(theta) - theta / eta, log_theta_density(theta, eta, shape)

    height = put(floor + drawn[0] * (segments.top[legs].min() - floor), 0, sites["hybrid_height"][slot])
    hybrid, hybrid_prior, hybrid_drawn = thetas(drawn[1], sites["theta_hybrid"][slot], float(model.priors.hybrid_shape))
    tip, tip_prior, tip_drawn = thetas(drawn[2], sites["theta_tip"][species], float(model.priors.tip_shape))

    # Weigh them by the tally, and pick one.
    rate = jnp.ones(taxa.segments) if segments.rate is None else segments.rate
    theta = segments.theta * rate
    start = jnp.where(is_tip, tip, jnp.where(foot >= taxa.nodes, hybrid, theta[foot]))
    cells = tally_cells(model, segments, genes, strands, is_real)
    log_density = _log_coalescent(cells, theta[legs], start, hybrid, rate[foot] * (height - floor))
    log_density += hybrid_prior + is_tip * tip_prior - sites["lambda"] * height
    log_jacobian: Array | float = 0.0
    if taxa.lineage_rates:
        lineage_rates, log_prior, log_jacobian = _leg_rates(taxa, topology, sites, segments, legs, height)
        log_density += log_prior
    log_weight = jnp.nan_to_num(log_density + log_jacobian - hybrid_drawn - is_tip * tip_drawn, nan=-jnp.inf)
    chosen = choose(uniform[1], jnp.exp(log_weight - log_weight.max()))
    changed = {
        "hybrid_height": put(sites["hybrid_height"], slot, height[chosen]),
        "theta_hybrid": put(sites["theta_hybrid"], slot, hybrid[chosen]),
        "theta_tip": put(sites["theta_tip"], species, tip[chosen * is_tip]),
    }
    if taxa.lineage_rates:
        changed["lineage_rate"] = lineage_rates[chosen]
    log_hastings = jnp.where(chosen > 0, log_density[0] - log_density[chosen], -jnp.inf)
    return unchanged(chain.state)._replace(sites=sites | changed, log_hastings=log_hastings)


MOVES = [
    Move("origin", METROPOLIS_HASTINGS, Part(_propose, Input.HISTORY), response=STILL),
    Move("origin, same depths", METROPOLIS_HASTINGS, Part(_propose, Input.HISTORY), response=SAME_DEPTHS),
]
