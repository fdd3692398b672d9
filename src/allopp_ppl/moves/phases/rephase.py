"""Moves that are made while a `Choice` of phases is summed over, and the Gibbs step that ends the sum.

Phases that are held fixed have adapted to the trees, and a rate of switches to the switches. So a haplotype's branch, a lineage of
the species history and the rates each move under the sum.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from allopp_ppl.model.likelihood import site_log_likelihoods
from allopp_ppl.model.phases import log_reading
from allopp_ppl.model.placement import with_depths
from allopp_ppl.model.summed_phases import drawn_choices, log_gain, weighed
from allopp_ppl.model.terms.standard import PRIOR
from allopp_ppl.model.terms.term import Input
from allopp_ppl.moves import state as metropolis
from allopp_ppl.moves.chain import Chain
from allopp_ppl.moves.chance import fold, logistic, uniforms
from allopp_ppl.moves.move import Move, Part, Turn
from allopp_ppl.moves.phases.choices import site_uniforms
from allopp_ppl.moves.proposal import Proposal, unchanged
from allopp_ppl.moves.responses.reattach import REDRAW
from allopp_ppl.moves.responses.respond import METROPOLIS_HASTINGS
from allopp_ppl.moves.species.rearrange import Upkeep, rearrange
from allopp_ppl.moves.species.regraft import LEAP
from allopp_ppl.moves.state import Tally
from allopp_ppl.trees.arrays import select
from allopp_ppl.trees.species_tree import Sites

WIDEST_STEP = 3.0  # in the log odds of a rate
STEP_RANGE = 30


def _other_rates(turn: Turn, sites: Sites, who: Array, uniform: Array) -> tuple[Sites, Float[Array, ""]]:
    """The rate of the individual whose phases are summed over, and the log Hastings ratio."""
    mosaics = turn.model.spec.mosaics
    step = WIDEST_STEP * STEP_RANGE ** -uniform[0] * logistic(uniform[1])
    moving = {"switch_rate": jnp.arange(mosaics) == who, "missed_rate": who >= mosaics}
    moved = dict(sites)
    log_hastings = jnp.zeros(())
    for name in sorted(moving.keys() & sites.keys()):
        old = sites[name]
        new = moved[name] = jnp.where(moving[name], jax.nn.sigmoid(jax.scipy.special.logit(old) + step), old)
        log_hastings += jnp.log(new * (1 - new) / (old * (1 - old))).sum()
    return moved, log_hastings


def rephase(turn: Turn, _: tuple, chain: Chain) -> tuple[Chain, Tally]:
    """It leaves the terms that read the sequences stale."""
    model = turn.model
    state = chain.state
    reads = turn.loci.reads
    choice = turn.loci.choice
    counts = turn.loci.read_counts
    assert reads is not None and choice is not None and counts is not None
    segments = model.segments(state.topology, state.sites)
    genes = with_depths(segments, state.genes, model.place(segments, state.genes).segment)
    process = model.process(state.sites)
    log_sites = site_log_likelihoods(model.spec, model.plan, turn.loci, process, genes)

    # A random walk on the rate. The two densities are rows of one computation, which is then compiled once.
    uniform = uniforms(turn.key, 3)
    moved, log_hastings = _other_rates(turn, state.sites, choice.who, uniform)
    log_prior = model.log_prior(state.topology, moved)

    def log_density(sites: Sites) -> Float[Array, ""]:
        gain = log_gain(reads, weighed(reads, choice, sites), log_sites)
        return model.shards.total(gain.sum()) + log_reading(sites, counts)

    old, new = jax.lax.map(log_density, jax.tree.map(lambda *both: jnp.stack(both), state.sites, moved))
    change = jnp.where(log_prior > -jnp.inf, new - old + log_prior - state.terms[PRIOR.name], -jnp.inf)
    accepted, tally = metropolis.decide(uniform[2], change, log_hastings)
    sites, log_prior = select(accepted, (moved, log_prior), (state.sites, state.terms[PRIOR.name]))

    drawn = site_uniforms(fold(turn.key, -1), reads), turn.locus_uniforms(reads.has_chunk.shape[1])
    takes = drawn_choices(*drawn, reads, weighed(reads, choice, sites), log_sites)
    haplotypes = jnp.where(takes[:, None, :], choice.haplotypes[1], choice.haplotypes[0])
    state = state._replace(sites=sites, haplotypes=haplotypes, terms=state.terms | {PRIOR.name: log_prior})
    return chain._replace(state=state), tally


def _loosen(turn: Turn, _: tuple, chain: Chain) -> Proposal:
    """One of the two haplotypes that may swap."""
    assert turn.loci.choice is not None
    moved = jnp.arange(chain.state.genes.capacity)[None, :] == turn.loci.choice.loose[:, None]
    return unchanged(chain.state)._replace(moved=moved)


SUMMED = METROPOLIS_HASTINGS._replace(changes=Input.SEQUENCES)
REPHASE = Move("rephase", Part(rephase, Input.SEQUENCES | Input.OTHER_PARAMETERS))
MOVES = [
    REPHASE,
    Move("rephase, redraw", SUMMED, Part(_loosen, Input.NOTHING), response=REDRAW),
    Move("rephase and leap, redraw", SUMMED, Part(rearrange, Input.HISTORY, Upkeep()), LEAP, REDRAW),
]
