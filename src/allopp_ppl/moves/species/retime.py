"""Move the heights, with each lineage's rate making up for the change in its duration (StarBeast3's constant-distance moves).

The sequences and the coalescent see only each lineage's length in substitutions, and its θ in those. So with the lengths kept, and
the gene trees at the same depths, nothing but the prior bears on the heights and on the rates' spread. A turn makes many
Metropolis steps on the prior alone. They are reversible under it, so the Hastings ratio is the prior's.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from allopp_ppl.model.terms.standard import PRIOR
from allopp_ppl.model.terms.term import Input
from allopp_ppl.moves import state as metropolis
from allopp_ppl.moves.chain import Chain
from allopp_ppl.moves.chance import fold, logistic, uniforms
from allopp_ppl.moves.move import Move, Part, Turn
from allopp_ppl.moves.proposal import Proposal, unchanged
from allopp_ppl.moves.responses.respond import METROPOLIS_HASTINGS
from allopp_ppl.moves.responses.same_depths import SAME_DEPTHS
from allopp_ppl.trees.arrays import choose, once, select
from allopp_ppl.trees.species_tree import Sites, Topology, has_parent, node_heights, rate_slots

STEPS_A_HEIGHT = 6
BATCHED_STEPS = 12  # in all, since on a GPU a step on the prior costs nearly as much as one on all loci
OF_THE_SPREAD = 0.1  # of the steps
OF_A_CLADE = (
    0.5  # of the others: they scale all that lies below a height with it, since a short branch ties its two ends
)
STEP_RANGE = 20  # steps in log height come in sizes down to this fraction of the rates' spread


def _heights_below(topology: Topology) -> Bool[Array, "height height"]:
    """[i, j]: j is i or lies below it on some strand. The speciations come first, and then the hybridizations."""
    owner = jnp.concatenate([topology.heights.owner, topology.hybrids.owner])
    strands = topology.lineage[owner][:, None] == topology.lineage[None, :]
    nodes_below = once((strands[:, None, :] & topology.above[None, :, :]).any(2))
    return once((nodes_below[:, None, :] & strands[None, :, :]).any(2))


def _propose(turn: Turn, _: tuple, chain: Chain) -> Proposal:
    model = turn.model
    taxa = model.spec.taxa
    topology, start = chain.state[:2]
    slots = rate_slots(taxa, topology)
    in_use = jnp.concatenate([topology.heights.active, topology.hybrids.active])
    below = _heights_below(topology) & in_use[None, :]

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
        chosen = choose(uniform[2], in_use)
        moving = jnp.where(uniform[1] > 1 - OF_A_CLADE, below[chosen], jnp.arange(len(in_use)) == chosen) & ~is_spread
        of_heights = once(moving * size * sites["lineage_sd"] * STEP_RANGE ** -uniform[3])
        of_spread = is_spread * size * 2 / taxa.lineages**0.5

        moved = {"lineage_sd": sites["lineage_sd"] * jnp.exp(of_spread)}
        for name, change in zip(
            ("node_height", "hybrid_height"), jnp.split(of_heights, [taxa.inner_heights]), strict=True
        ):
            moved |= {name: sites[name] * jnp.exp(change)} if name in sites else {}
        speeding = once(durations(sites) / durations(moved))
        moved["lineage_rate"] = sites["lineage_rate"] * speeding
        new_prior = jnp.where((speeding > 0).all(), model.log_prior(topology, start | moved), -jnp.inf)
        log_jacobian = of_heights.sum() + of_spread + jnp.log(jnp.abs(speeding)).sum()
        accepted, _tally = metropolis.decide(uniform[4], new_prior - log_prior, log_jacobian)
        return select(accepted, (moved, new_prior), carry)

    names = start.keys() & {"node_height", "hybrid_height", "lineage_rate", "lineage_sd"}
    log_prior = chain.state.terms[PRIOR.name]
    steps = BATCHED_STEPS if model.plan.batched else STEPS_A_HEIGHT * in_use.sum()
    sites, new_prior = jax.lax.fori_loop(0, steps, step, ({name: start[name] for name in sorted(names)}, log_prior))
    return unchanged(chain.state)._replace(sites=start | sites, log_hastings=log_prior - new_prior)


MOVES = [Move("retime", METROPOLIS_HASTINGS, Part(_propose, Input.HISTORY), response=SAME_DEPTHS)]
