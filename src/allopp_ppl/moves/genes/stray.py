"""Give a sequence another source: a sequence reassignment, which may make it a stray or end that.

With the gene tree still, a sequence that caps a split stops doing so, and the shifts can then raise the split past it. With
the tree carried, it keeps its branch and slides along it, however seldom the coalescent would put it there. With its lineage drawn
anew (SPR), it goes where its source would put it. A doubtful sequence passes between two narrow modes, so warm-up finds those
sequences, and their loci get many more tries.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from allopp_ppl.model.joint import Model
from allopp_ppl.model.strays import (
    PENDANT_MEDIAN,
    PENDANT_SPREAD,
    at_home,
    log_pendant_density,
)
from allopp_ppl.model.terms.term import Input
from allopp_ppl.moves.chain import Chain
from allopp_ppl.moves.chance import index_below
from allopp_ppl.moves.genes.locus_by_locus import Tries, try_on_genes
from allopp_ppl.moves.genes.rejoin import Levelled, rejoin
from allopp_ppl.moves.genes.suspects import DOUBTFUL, Suspects, suspects_of
from allopp_ppl.moves.move import Move, Part, Turn
from allopp_ppl.moves.proposal import Proposal, unchanged
from allopp_ppl.moves.responses.carry import CARRY
from allopp_ppl.moves.responses.respond import METROPOLIS_HASTINGS
from allopp_ppl.moves.responses.still import STILL
from allopp_ppl.moves.state import Tally
from allopp_ppl.spec import ModelSpec
from allopp_ppl.trees.arrays import choose, once, put, select
from allopp_ppl.trees.flows import routes_through, source_of
from allopp_ppl.trees.gene_tree import GeneTree
from allopp_ppl.trees.segments import Segments
from allopp_ppl.trees.taxa import Taxa

# The chances of each kind of new source.
HOME = 0.4
NEIGHBOUR = 0.25
PARALOGUE = 0.25
ANYWHERE = 0.1

# A locus's tries in a sweep.
WEIGHT_A_TRY = 8.0
FEWEST_TRIES = 3
TRIES_IN_ALL = 150
MOST_TRIES = 200
AFFORDABLE = 3000  # over all loci; a genus has hundreds of strays
AFFORDABLE_A_LOCUS = 15
TRIES_AT_ONCE = 8  # where all loci try together, and so equally often
PLAIN_CUTS = 0.3  # of the tries change no source, so that the rest of the tree adapts

Routes = Int[Array, "species tip"] | None


def _routes_by_tip(spec: ModelSpec, segments: Segments) -> Routes:
    """For a sequence of each species on each tip, its route if a flow has brought it there."""
    if segments.flows is None:
        return None
    routes = jax.vmap(partial(routes_through, spec.taxa, segments))(jnp.arange(spec.flows))
    is_donor = segments.flows.ends[:, :1] == jnp.arange(spec.taxa.tips + 1)[None, :]
    return once((routes[:, :, None] * is_donor[:, None, :]).max(0))


def _new_source(
    taxa: Taxa, with_paralogues: bool, routes: Routes, suspects: Suspects, tree: GeneTree, uniform: Array
) -> tuple[Array, GeneTree, Array]:
    """A sequence, the tree with its new source, and the log Hastings ratio."""
    tip = jnp.arange(taxa.tips + 1)
    one = choose(uniform[0], suspects.weight)
    home = np.append(taxa.species_of_tip, -1) == suspects.species[one]
    old = tree.tip_of[one]
    neighbour = suspects.neighbour[one]
    near = (tip == tree.tip_of[neighbour]) & (neighbour != one)
    chance = once(HOME * home / home.sum() + NEIGHBOUR * near + PARALOGUE * (tip == taxa.tips) + ANYWHERE / len(tip))

    def offered(source: Array) -> Array:
        """A paralogue may stay one, with a new length of its own."""
        return jnp.where(tip == taxa.tips, with_paralogues, tip != source) * chance

    new = choose(uniform[1], offered(old))
    normal = jax.lax.erf_inv(2 * uniform[2] - 1) * 2**0.5
    length = once(jnp.where(new == taxa.tips, PENDANT_MEDIAN * jnp.exp(PENDANT_SPREAD * normal), 0.0))
    back = offered(new)[old] / offered(new).sum()
    forth = offered(old)[new] / offered(old).sum()
    log_hastings = jnp.log(back / forth) + log_pendant_density(tree.pendant[one]) - log_pendant_density(length)

    # On a donor's tip it takes the flow half the time. Else a flow would keep for ever the strays of any kind that it once drew in.
    if routes is not None and tree.route is not None:
        before, after = (routes[suspects.species[one], each] for each in (old, new))
        leads_back = (tree.route[one] == 0) | (tree.route[one] == before)
        log_hastings += jnp.where(leads_back, np.log(2) * (1.0 * (after > 0) - (before > 0)), -jnp.inf)
        tree = tree._replace(route=put(tree.route, one, after * (uniform[3] < 0.5)))
    return one, tree._replace(tip_of=put(tree.tip_of, one, new), pendant=put(tree.pendant, one, length)), log_hastings


def _reassign(turn: Turn, _: tuple, chain: Chain) -> Proposal:
    """A paralogue's own length changes the likelihood, and no response changes that length. So it makes and ends none."""
    model = turn.model
    topology, sites, genes = chain.state[:3]
    propose = partial(_new_source, model.spec.taxa, False, _routes_by_tip(model.spec, model.segments(topology, sites)))
    _one, new, ratio = jax.vmap(propose)(suspects_of(turn, chain), genes, turn.locus_uniforms(4))
    tip_of, route = select(ratio > -jnp.inf, (new.tip_of, new.route), (genes.tip_of, genes.route))
    return unchanged(chain.state)._replace(
        tip_of=tip_of, route=route, moved=tip_of != genes.tip_of, locus_hastings=ratio
    )


def _propose(
    taxa: Taxa, shared: tuple[Segments, Routes], suspects: Suspects, current: Levelled, uniform: Array
) -> tuple[Levelled, Array]:
    tree = current.tree
    segments, routes = shared
    is_plain = uniform[4] < PLAIN_CUTS
    one, new, log_hastings = once(_new_source(taxa, True, routes, suspects, tree, uniform))
    source = new.tip_of[one]
    joint = current.parent[one] - tree.capacity
    # It keeps the old tree's `log_factor`, which is what `rejoin` must divide by.
    moved = current._replace(
        tree=new, tip=put(current.tip, one, source), level=put(current.level, one, segments.tip_level[source])
    )
    anywhere = index_below(uniform[0], tree.size - 1), index_below(uniform[1], 2)
    cut, side = once(select(is_plain, anywhere, (joint, (tree.children[joint, 1] == one).astype(int))))
    proposal, log_rejoin, _ = rejoin(segments, once(select(is_plain, current, moved)), cut, side, uniform[5:])
    return proposal, jnp.where(is_plain, 0.0, log_hastings) + log_rejoin


def _is_stray(spec: ModelSpec, suspects: Suspects, tree: GeneTree) -> Bool[Array, " sequence"]:
    source = source_of(tree)
    fellows = (suspects.individual[:, None] == suspects.individual[None, :]) & (source[:, None] == source[None, :])
    # A polyploid's sequence that took a flow may as well be from another of its subgenomes.
    is_odd = (fellows.sum(1) > 1 + spec.alleles) | (source != tree.tip_of)
    return is_odd & (suspects.species >= spec.taxa.diploids) | ~at_home(spec.taxa, suspects.species, source)


def _tries_by_suspicion(model: Model, suspects: Suspects) -> Int[Array, " locus"]:
    """A locus gets tries in proportion to its suspects' weight, within the sweep's budget."""
    loci = len(model.spec.loci)
    weight = suspects.weight.sum(1)
    budget = max(AFFORDABLE, AFFORDABLE_A_LOCUS * loci)
    weight_a_try = jnp.maximum(WEIGHT_A_TRY, model.shards.whole(weight).sum() / budget)
    return jnp.clip(weight / weight_a_try, max(FEWEST_TRIES, TRIES_IN_ALL // loci), MOST_TRIES).astype(int)


def redraw(turn: Turn, _: tuple, chain: Chain) -> tuple[Chain, Tally]:
    model = turn.model
    state = chain.state
    tuning = chain.tuning
    suspects = suspects_of(turn, chain)
    shared = model.shared(state.topology, state.sites)
    spec = model.spec

    by_path = model.plan.path_chunks > 0
    steps = _tries_by_suspicion(model, suspects) if by_path else TRIES_AT_ONCE
    given = shared.segments, _routes_by_tip(spec, shared.segments)
    tries = Tries(partial(_propose, spec.taxa), 2 * state.genes.capacity + 4, given, suspects, steps)
    state, tally = try_on_genes(turn, tries, state, shared, by_path)

    # Warm-up keeps a running share of the sweeps in which each sequence was a stray.
    excess = model.shards.whole(jax.vmap(partial(_is_stray, spec))(suspects, state.genes)) - tuning.strayed
    strayed = tuning.strayed + turn.adapting * excess / (chain.sweeps + 1 / DOUBTFUL)
    return chain._replace(state=state, tuning=tuning._replace(strayed=strayed)), tally


MOVES = [
    Move("stray", METROPOLIS_HASTINGS, Part(_reassign, Input.ASSIGNMENT), response=STILL),
    Move("stray, carry", METROPOLIS_HASTINGS, Part(_reassign, Input.ASSIGNMENT), response=CARRY),
    Move("stray, redraw", Part(redraw, Input.GENE_TREES | Input.ASSIGNMENT, rewires=True)),
]
