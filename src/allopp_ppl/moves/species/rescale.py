"""Change the unit of height: an up-down scale move on every height and θ against the clock rates.

Only the reference locus's likelihood changes, so this takes long steps along the one direction that many loci do not pin.
"""

import jax.numpy as jnp

from allopp_ppl.model.terms.flows import FLOW_PLACES, FLOW_WAYS
from allopp_ppl.model.terms.term import Input
from allopp_ppl.moves import state as metropolis
from allopp_ppl.moves.chain import Chain
from allopp_ppl.moves.chance import fold, two_humped, uniforms
from allopp_ppl.moves.entries import POWER_OF_SCALE
from allopp_ppl.moves.move import Move, Part, Turn
from allopp_ppl.moves.responses.respond import tune_step
from allopp_ppl.moves.state import Tally, evaluate, log_ratios
from allopp_ppl.trees.arrays import select
from allopp_ppl.trees.species_tree import active_slots

UNITLESS = (FLOW_PLACES, FLOW_WAYS)


def rescale(turn: Turn, _: tuple, chain: Chain) -> tuple[Chain, Tally]:
    state = chain.state
    genes = chain.state.genes
    step = two_humped(turn.key) * jnp.exp(chain.tuning.log_shift[turn.move, 0])
    active = active_slots(turn.model.spec.taxa, state.topology)
    powers = {
        name: POWER_OF_SCALE.get(name, 0) * active.get(name, jnp.ones(value.shape, int))
        for name, value in state.sites.items()
    }
    sites = {name: value * jnp.exp(step * powers[name]) for name, value in state.sites.items()}
    genes = genes._replace(height=genes.height * jnp.exp(step * genes.real))
    scaled = evaluate(turn.model, turn.completed, state._replace(sites=sites, genes=genes), turn.changes, UNITLESS)
    shared_change, by_locus = log_ratios(scaled.terms, state.terms)
    change, nodes = turn.model.shards.total((by_locus.sum(), genes.real.sum()))
    change += shared_change
    log_jacobian = step * (nodes + sum(power.sum() for power in powers.values()))
    accepted, tally = metropolis.decide(uniforms(fold(turn.key, 0)), change, log_jacobian)
    return tune_step(turn, chain._replace(state=select(accepted, scaled, state)), 0, tally), tally


MOVES = [Move("rescale", Part(rescale, Input.HISTORY | Input.LOCUS_PARAMETERS | Input.GENE_TREES))]
