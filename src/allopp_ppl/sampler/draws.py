"""What is kept of a state, and the compiled block of sweeps that yields it."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from allopp_ppl.data.packing import Loci
from allopp_ppl.model.flows import shares_of
from allopp_ppl.model.joint import Model
from allopp_ppl.model.phases import all_chunks, own_chunks
from allopp_ppl.model.terms.flows import FLOW_WAYS
from allopp_ppl.model.terms.reading import READING
from allopp_ppl.model.terms.standard import COALESCENT, LIKELIHOOD
from allopp_ppl.moves.chain import Chain
from allopp_ppl.moves.state import State, by_locus
from allopp_ppl.sampler.schedule import Schedule
from allopp_ppl.sampler.sweep import sweep
from allopp_ppl.spec import FLOW_SITES
from allopp_ppl.thresholds import BLOCK
from allopp_ppl.trees.arrays import add
from allopp_ppl.trees.flows import flows_taken, source_of
from allopp_ppl.trees.hybridizations import origin_heights
from allopp_ppl.trees.segments import locate
from allopp_ppl.trees.species_tree import active_slots, spread

Draw = dict[str, Array]


def _flows(model: Model, state: State) -> Draw:
    """An absent flow has NaN for its height and its share."""
    segments = model.segments(state.topology, state.sites)
    assert segments.flows is not None
    ends, height = segments.flows
    is_present = ends[:, 0] >= 0
    segment = locate(segments, jnp.maximum(ends.reshape(-1), 0), jnp.repeat(height, 2)).reshape(-1, 2)
    return {
        "flow_tips": segments.on_path[: model.spec.taxa.tips].T[segment].astype(jnp.uint8),
        "flow_height": jnp.where(is_present, height, jnp.nan),
        "flow_share": jnp.where(is_present, shares_of(state.sites), jnp.nan),
        "flows_taken": flows_taken(state.genes).astype(jnp.uint8),
    }


def draw_of(model: Model, chain: Chain) -> Draw:
    """The model's sites go under "site:". Slots that the topology does not use are NaN there."""
    state = chain.state
    taxa = model.spec.taxa
    genes = chain.state.genes
    history = spread(taxa, state.topology, state.sites)
    active = active_slots(taxa, state.topology)
    sites = {
        name: jnp.where(active[name], value, jnp.nan) if name in active else value
        for name, value in state.sites.items()
        if name not in FLOW_SITES
    }
    of_the_data = COALESCENT, FLOW_WAYS, model.likelihood, READING
    return {
        **{f"site:{name}": value for name, value in sites.items()},
        "sweep": chain.sweeps,
        **{f"site:{name}": value for name, value in model.deterministic(state.topology, state.sites).items()},
        "parent": state.topology.parent[: taxa.nodes].astype(jnp.int16),
        "height": history.height[: taxa.nodes],
        "up": history.up.astype(jnp.int16),
        "lineage": history.lineage.astype(jnp.int16),
        "segment_height": history.height,
        "segment_theta": history.theta,
        **({"segment_rate": history.rate} if history.rate is not None else {}),
        "origin_height": origin_heights(taxa, state.topology, state.sites) if taxa.is_network else jnp.zeros(0),
        "gene_children": genes.children.astype(jnp.int16),
        "gene_height": jnp.where(genes.real, genes.height, 0.0).astype(jnp.float32),
        "gene_root_height": genes.root_height,
        "branch_deviate": genes.deviate.astype(jnp.float32),
        "tip_of": source_of(genes).astype(jnp.int16),
        **(_flows(model, state) if model.spec.flows else {}),
        "log_prior": add(state.terms[term.name].sum() for term in model.terms if term not in of_the_data),
        "log_coalescent": jnp.sum(state.terms[COALESCENT.name] + state.terms.get(FLOW_WAYS.name, 0.0)),
        "log_likelihood": state.terms[LIKELIHOOD.name],
        "acceptance_rate": chain.visit.acceptance,
        "step_size": jnp.exp(chain.tuning.log_step_size),
    }


def advance(
    model: Model, chain: Chain, loci: Loci, schedule: Schedule, warmup: Array, draws: Array, thin: Array
) -> tuple[Chain, Draw]:
    """Make `draws` × `thin` sweeps. The first `draws` rows of the result are filled. Of `loci`, a shard has only its own."""

    def keep(row: Array, carry: tuple[Chain, Draw]) -> tuple[Chain, Draw]:
        shards = model.shards
        state = carry[0].state
        own = carry[0]._replace(
            state=by_locus(shards.own, state)._replace(haplotypes=own_chunks(shards, loci, state.haplotypes))
        )
        own = jax.lax.fori_loop(0, thin, lambda _, chain: sweep(chain, model, loci, schedule, warmup), own)
        haplotypes = all_chunks(shards, loci, own.state.haplotypes, state.haplotypes)
        chain = own._replace(state=by_locus(shards.whole, own.state)._replace(haplotypes=haplotypes))
        return chain, {
            name: jax.lax.dynamic_update_index_in_dim(carry[1][name], value, row, 0)
            for name, value in draw_of(model, chain).items()
        }

    blank = {
        name: jnp.zeros((BLOCK, *x.shape), x.dtype) for name, x in jax.eval_shape(lambda: draw_of(model, chain)).items()
    }
    return jax.lax.fori_loop(0, draws, keep, (chain, blank))
