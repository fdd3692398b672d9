"""Move the heights, with each lineage's rate making up for the change in its duration (StarBeast3's constant-distance moves).

The sequences and the coalescent see only each lineage's length in substitutions, and its θ in those. So with the lengths kept, and
the gene trees carried, nothing but the prior bears on the heights and on the rates' spread. A turn makes many Metropolis steps on
the prior alone. They are reversible under it, so the Hastings ratio is the prior's.

Nor do the sequences see where the root lies between its two children (Felsenstein's pulley), so some steps pass length from one to
the other. That is why the move prunes: ancestral bases would hold each gene tree's root in place.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from allopp_ppl.model.joint import Model
from allopp_ppl.model.terms.standard import PRIOR
from allopp_ppl.model.terms.term import Input
from allopp_ppl.moves import state as metropolis
from allopp_ppl.moves.chain import Chain
from allopp_ppl.moves.chance import fold, logistic, uniforms
from allopp_ppl.moves.move import Move, Part, Turn
from allopp_ppl.moves.proposal import Proposal, unchanged
from allopp_ppl.moves.responses.carry import CARRY
from allopp_ppl.moves.responses.respond import METROPOLIS_HASTINGS
from allopp_ppl.moves.state import State
from allopp_ppl.trees.arrays import choose, once, select
from allopp_ppl.trees.flows import passes_of
from allopp_ppl.trees.species_tree import Sites, Topology, has_parent, node_heights, rate_slots

STEPS_A_HEIGHT = 6
BATCHED_STEPS = 12  # in all, since on a GPU a step on the prior costs nearly as much as one on all loci
# The shares of the steps. The rest move one height.
OF_THE_SPREAD = 0.1
OF_THE_ROOT = 0.2
OF_A_CLADE = 0.4  # these scale all that lies below a height with it, since a short branch ties its two ends
ROOT_FOLLOWS = 0.8  # of its slides
STEP_RANGE = 20  # steps in log height come in sizes down to this fraction of the rates' spread
SLIDE_RANGE = 20  # and so do a turn's slides of the root, since gene trees that part elsewhere allow only short ones


def _heights_below(topology: Topology) -> Bool[Array, "height height"]:
    """[i, j]: j is i or lies below it on some strand. The speciations come first, and then the hybridizations."""
    owner = jnp.concatenate([topology.heights.owner, topology.hybrids.owner])
    strands = topology.lineage[owner][:, None] == topology.lineage[None, :]
    nodes_below = once((strands[:, None, :] & topology.above[None, :, :]).any(2))
    return once((nodes_below[:, None, :] & strands[None, :, :]).any(2))


def _bounds_a_flow(model: Model, state: State) -> Bool[Array, " height"]:
    """A flow ties one point of its donor to one of its receiver, and so the heights at the ends of those two segments."""
    segments = model.segments(state.topology, state.sites)
    passes = passes_of(segments)
    ends = jnp.stack([passes.donor, passes.receiver])
    bounds = jnp.where(passes.is_present, jnp.stack([segments.bottom[ends], segments.top[ends]]), -1.0)
    heights = jnp.concatenate([state.sites[name] for name in ("node_height", "hybrid_height") if name in state.sites])
    return (heights[:, None] == bounds.reshape(1, -1)).any(1)


def _propose(turn: Turn, _: tuple, chain: Chain) -> Proposal:
    model = turn.model
    taxa = model.spec.taxa
    topology, start = chain.state[:2]
    slots = rate_slots(taxa, topology)
    in_use = jnp.concatenate([topology.heights.active, topology.hybrids.active])
    is_free = in_use & ~_bounds_a_flow(model, chain.state) if model.spec.flows else in_use
    below = _heights_below(topology) & is_free[None, :]
    left, right = (jnp.arange(taxa.lineages) == slots.of_node[child] for child in topology.children[-1])
    reach = 4 * SLIDE_RANGE ** -uniforms(fold(turn.key, -1))

    def durations(sites: Sites) -> Float[Array, " lineage"]:
        height = node_heights(taxa, topology, sites)
        return jnp.where(
            has_parent(topology.up)[slots.owner] & slots.active, (height[topology.up] - height)[slots.owner], 1.0
        )

    def step(index: Array, carry: tuple[Sites, Array]) -> tuple[Sites, Array]:
        sites, log_prior = carry
        uniform = once(uniforms(fold(turn.key, index), 5))
        size = logistic(uniform[0])
        is_spread = uniform[1] < OF_THE_SPREAD
        is_slide = ~is_spread & (uniform[1] < OF_THE_SPREAD + OF_THE_ROOT)
        chosen = choose(uniform[2], is_free)
        moving = jnp.where(uniform[1] > 1 - OF_A_CLADE, below[chosen], jnp.arange(len(in_use)) == chosen)
        moving &= is_free & ~is_spread & ~is_slide
        of_heights = once(moving * size * sites["lineage_sd"] * STEP_RANGE ** -uniform[3])
        of_spread = is_spread * size * 2 / taxa.lineages**0.5

        moved = {"lineage_sd": sites["lineage_sd"] * jnp.exp(of_spread)}
        for name, change in zip(
            ("node_height", "hybrid_height"), jnp.split(of_heights, [taxa.inner_heights]), strict=True
        ):
            moved |= {name: sites[name] * jnp.exp(change)} if name in sites else {}

        # A slide is a step in the log ratio of the two lengths, with their sum kept.
        duration = once(durations(sites))
        lengths = (left | right) * sites["lineage_rate"] * duration
        tilt = jnp.exp(left * is_slide * size * reach * sites["lineage_sd"])
        sliding = jnp.where(left | right, tilt * lengths.sum() / (tilt * lengths).sum(), 1.0)

        # Mostly the root's height goes along, so that one of the two keeps its rate.
        keeps_rate = jnp.where(uniform[2] < 0.5, left, right) & (uniform[3] < ROOT_FOLLOWS) & is_free[0]
        rise = (keeps_rate * duration * (sliding - 1)).sum()
        moved["node_height"] += rise * (jnp.arange(taxa.inner_heights) == 0)
        speeding = once(sliding * duration / durations(moved))
        moved["lineage_rate"] = sites["lineage_rate"] * speeding

        new_prior = jnp.where((speeding > 0).all(), model.log_prior(topology, start | moved), -jnp.inf)
        log_jacobian = of_heights.sum() + of_spread + (jnp.log(jnp.abs(speeding)) + keeps_rate * jnp.log(sliding)).sum()
        accepted, _tally = metropolis.decide(uniform[4], new_prior - log_prior, log_jacobian)
        return select(accepted, (moved, new_prior), carry)

    names = start.keys() & {"node_height", "hybrid_height", "lineage_rate", "lineage_sd"}
    log_prior = chain.state.terms[PRIOR.name]
    steps = BATCHED_STEPS if model.plan.batched else STEPS_A_HEIGHT * in_use.sum()
    sites, new_prior = jax.lax.fori_loop(0, steps, step, ({name: start[name] for name in sorted(names)}, log_prior))
    log_hastings = log_prior - new_prior

    # The flows stay where they are, and their sites are shares of the root's height.
    if model.spec.flows:
        factor = jnp.where(start["flow_ends"][:, 0] >= 0, start["node_height"][0] / sites["node_height"][0], 1.0)
        sites["flow_height"] = start["flow_height"] * factor
        log_hastings += jnp.log(factor).sum()
    return unchanged(chain.state)._replace(sites=start | sites, log_hastings=log_hastings)


MOVES = [Move("retime", METROPOLIS_HASTINGS, Part(_propose, Input.HISTORY, rewires=True), response=CARRY)]
