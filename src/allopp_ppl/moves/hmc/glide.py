"""Hamiltonian Monte Carlo on the heights, θ and lineage rates, with the gene trees carried along on a rubber band.

With many loci, a hybridization's height and the θ around it lie in a long, bent valley. `hmc` cannot follow that, since it
holds each gene node in its segment, and a random walk takes hundreds of steps. Under `carry` the density stays continuous
as nodes cross from one segment to the next. Each clock rate makes up for the change in its gene tree's length, which the
sequences would resist most.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from allopp_ppl.model.terms.term import Input
from allopp_ppl.moves.chain import Chain, nudge
from allopp_ppl.moves.entries import shifted_sites
from allopp_ppl.moves.flows.held import hold_flows, with_flows_held
from allopp_ppl.moves.hmc.coordinates import rated_lengths, shared_coordinates, shared_sites
from allopp_ppl.moves.hmc.leapfrog import leapfrog
from allopp_ppl.moves.move import Move, Part, Turn
from allopp_ppl.moves.responses.carry import carry, waits_of
from allopp_ppl.moves.state import State, Tally, evaluate, log_density

FARTHEST = 2.2  # in standard deviations; a longer trajectory turns back
ACCEPTANCE = 0.8  # a step tuned where the valley is wide must still serve where it is narrow


def glide(turn: Turn, _: tuple, chain: Chain) -> tuple[Chain, Tally]:
    model = turn.model
    loci = turn.completed
    state = chain.state
    tuning = chain.tuning
    factor = tuning.glide_factor  # a square root of the inverse mass matrix, in the coordinates of `hmc`
    taxa = model.spec.taxa
    topology = state.topology
    genes = state.genes

    # The trajectory holds the gene nodes' waits fixed, and each locus's rate times its tree's length.
    waits = waits_of(model, state)
    coordinates = shared_coordinates(model, state)
    names, sizes = zip(*shifted_sites(taxa), strict=True)
    start = jnp.concatenate([coordinates[name].reshape(-1) for name in names])

    before = model.segments(topology, state.sites)
    segment, meeting, *_rest = model.place(before, genes)
    lengths = rated_lengths(model, before, genes, segment)
    flows = hold_flows(model, state, before, capped=True)

    def log_density_at(position: Float[Array, " entry"]) -> tuple[Array, State]:
        parts = jnp.split(position, np.cumsum(sizes)[:-1].tolist())
        moved = {name: part.reshape(coordinates[name].shape) for name, part in zip(names, parts, strict=True)}
        sites, log_jacobian = shared_sites(model, state, moved)
        segments = model.segments(topology, sites)
        carried, by_locus = carry(model, waits, segments, genes, meeting)
        placement = model.place(segments, carried, meeting)
        if model.spec.uses("rate"):
            slowing = lengths / rated_lengths(model, segments, carried, placement.segment)
            sites = {**sites, "rate": sites["rate"] * slowing}
            log_jacobian = log_jacobian + jnp.log(slowing).sum()
        sites, of_flows = with_flows_held(model, flows, topology, sites, carried)
        reached = evaluate(model, loci, state._replace(sites=sites, genes=carried), turn.changes, placement=placement)
        return log_density(model, reached, by_locus) + log_jacobian + of_flows, reached

    # Make the trajectory, and in warm-up tune its step size.
    whiten = (lambda x: (factor * x[None, :]).sum(1), lambda x: (factor * x[:, None]).sum(0))
    step_size = jnp.exp(tuning.log_glide_step)
    steps = turn.effort.glide_steps
    if model.plan.batched:  # all chains take as many steps
        step_size = jnp.minimum(step_size, FARTHEST / steps)
    else:
        steps = jnp.minimum(jnp.ceil(FARTHEST / step_size).astype(int), steps)
    end = leapfrog(turn, state, start, log_density_at, whiten, step_size, steps)
    nudged = nudge(tuning.log_glide_step, chain.window.trajectories, end.acceptance - ACCEPTANCE)
    tuning = tuning._replace(log_glide_step=jnp.where(turn.adapting, nudged, tuning.log_glide_step))
    gradients = jnp.concatenate([jnp.stack([end.start_gradient, end.gradient]), chain.glide_gradients[:-2]])
    return chain._replace(state=end.state, tuning=tuning, glide_gradients=gradients), end.tally


MOVES = [Move("glide", Part(glide, Input.HISTORY | Input.LOCUS_PARAMETERS | Input.GENE_TREES))]
