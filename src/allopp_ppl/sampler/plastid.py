"""Which leg of each hybridization was the mother, from a plastid and one species history.

The history is given, so a plastid never bends it. The plastid's sequences follow the mothers up the MUL-tree, and coalesce there
with a θ that is a share of the nuclear one. A species' plastid, or one individual's, may instead be a *stray* from any tip. The
gene tree, its clock rate, κ, the mothers and the strays are sampled by Metropolis-Hastings, with a chain for each history.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from allopp_ppl.data.packing import Loci
from allopp_ppl.model.coalescent import log_coalescent
from allopp_ppl.model.likelihood import log_likelihood
from allopp_ppl.model.placement import meetings, place, with_depths
from allopp_ppl.model.substitution import process_of
from allopp_ppl.moves import state as metropolis
from allopp_ppl.moves.chance import Key, fold, index_below, logistic, uniforms
from allopp_ppl.moves.genes.rejoin import levelled, rejoin
from allopp_ppl.moves.responses.reattach import reattach
from allopp_ppl.plan.plan import Plan
from allopp_ppl.spec import LocusModel, ModelSpec
from allopp_ppl.trees.arrays import choose, first, put, select
from allopp_ppl.trees.gene_tree import GeneTree, sort_by_height
from allopp_ppl.trees.network import Network
from allopp_ppl.trees.segments import Segments
from allopp_ppl.trees.taxa import Taxa

STRAY_CHANCE = 0.01  # of a species' plastid, and of an individual's
HOME = -1
LOG_RATE_PRIOR = 0.0, 1.5  # its mean and standard deviation, relative to the reference locus
LOG_KAPPA_PRIOR = 1.0, 1.25
REJOIN, HEIGHT, SCALE, MOTHER, STRAY = range(5)
CYCLE = (REJOIN, HEIGHT, HEIGHT, STRAY, REJOIN, HEIGHT, SCALE, MOTHER, HEIGHT, STRAY, SCALE, STRAY)


class Given(NamedTuple):
    """What one chain holds fixed."""

    segments: Segments  # with the plastid's θ
    legs: Int[Array, "tip hybridization"]  # as `legs_taken` gives them
    frequencies: Float[Array, " 4"]
    offers: Float[Array, "source tip"]  # the chance that a stray is proposed to come from each tip


class Plastid(NamedTuple):
    tree: GeneTree
    logs: Float[Array, " 2"]  # of the clock rate and of κ
    mothers: Int[Array, " hybridization"]  # leg 0 or 1
    sources: Int[Array, " source"]  # a tip or `HOME`, for each species and then for each sequence


def legs_taken(taxa: Taxa, network: Network) -> Int[np.ndarray, "tip hybridization"]:
    """The leg, 0 or 1, by which each tip's path passes each of `network.hybridizations`, or -1."""
    legs = np.full((taxa.tips, taxa.max_hybridizations), -1)
    for event, lineage in enumerate(network.hybridizations):
        for side, leg in enumerate(network.legs(lineage)):
            legs[[tip for strand in network.strands(leg) for tip in network.tips_below(strand)], event] = side
    return legs


def tips_of(taxa: Taxa, legs: Array, species: Int[Array, " sequence"], state: Plastid) -> Int[Array, " sequence"]:
    """Of a species' tips, just one takes the mother's leg at every hybridization."""
    is_maternal: Bool[Array, " tip"] = ((legs < 0) | (legs == state.mothers[None, :])).all(1)
    count = len(taxa.subgenomes)
    maternal = first(is_maternal[None, :] & (np.arange(count)[:, None] == taxa.species_of_tip[None, :]))
    of_species = jnp.where(state.sources[:count] == HOME, maternal, state.sources[:count])
    return jnp.where(state.sources[count:] == HOME, of_species[species], state.sources[count:])


def _log_terms(taxa: Taxa, loci: Loci, given: Given, state: Plastid) -> Float[Array, " 2"]:
    """The coalescent's, and that of the sequences with the priors on the rate and κ."""
    genes = jax.tree.map(lambda x: x[None], state.tree)
    placement = place(given.segments, genes)
    spec = ModelSpec(taxa, "yule", False, (LocusModel("hky"),), 0)
    process = process_of(spec, {"kappa": jnp.exp(state.logs[1:]), "frequencies": given.frequencies[None]})
    process = process._replace(rate=process.rate * jnp.exp(state.logs[0]))
    rated = with_depths(given.segments, genes, placement.segment)
    mean, spread = np.array([LOG_RATE_PRIOR, LOG_KAPPA_PRIOR]).T
    rest = (
        log_likelihood(spec, Plan(batched=True), loci, process, rated)[0]
        - (((state.logs - mean) / spread) ** 2).sum() / 2
    )
    return jnp.stack([log_coalescent(given.segments, genes, placement)[0], rest])


def _tightness(segments: Segments, tree: GeneTree) -> Float[Array, ""]:
    """The least factor on its heights with which the tree fits the history."""
    return (segments.bottom[meetings(segments, tree)] / tree.height).max()


def _scaled(state: Plastid, step: Array) -> Plastid:
    """All heights against the rate."""
    tree = state.tree._replace(height=state.tree.height * jnp.exp(step))
    return state._replace(tree=tree, logs=state.logs.at[0].add(-step))


def fitted(taxa: Taxa, loci: Loci, given: Given, state: Plastid) -> Plastid:
    """A start: with the tips that follow from its mothers, and scaled so that it just fits."""
    tree = state.tree._replace(tip_of=tips_of(taxa, given.legs, loci.species[0], state))
    return _scaled(state._replace(tree=tree), jnp.log(1.05 * _tightness(given.segments, tree)))


def _responded(
    segments: Segments, key: Key, uniform: Array, state: Plastid, tip_of: Int[Array, " sequence"]
) -> tuple[Plastid, Float[Array, ""]]:
    """With these tips. The moved sequences join the gene tree anew, or it stays still, or it is scaled against the rate so that it
    fits as tightly as before: one misplaced sequence can hold all of it up."""
    old = state.tree
    new = old._replace(tip_of=tip_of)
    before, after = (_tightness(segments, tree) for tree in (old, new))
    step = jnp.where((uniform > 0.5) & (before * after > 0), jnp.log(after / before), 0.0)
    scaled = _scaled(state._replace(tree=new), step)
    redrawn, log_hastings = reattach(
        segments, segments, jnp.zeros(()), key, old, tip_of, tip_of != old.tip_of, at_once=True
    )
    return select(uniform < 0.25, (state._replace(tree=redrawn), log_hastings), (scaled, len(new.height) * step))


def _propose(
    taxa: Taxa, species: Array, given: Given, kind: Array, key: Key, stray_chance: float, state: Plastid
) -> tuple[Plastid, Float[Array, ""]]:
    """With the log Hastings ratio. That of `REJOIN` holds the coalescent's too, and that of `STRAY` the prior's on the sources."""
    tree = state.tree
    n = tree.capacity
    uniform = uniforms(key, 2 * n + 4)
    node = index_below(uniform[0], n - 1)
    step = logistic(uniform[1]) * 30 ** -uniform[2]

    def rejoined() -> tuple[Plastid, Array]:
        current = levelled(given.segments, tree)
        moved, log_ratio, _ = rejoin(
            given.segments, current, node, index_below(uniform[1], 2), uniform[5:], uniform[2] < 0.5
        )
        return state._replace(tree=moved.tree), log_ratio

    def shifted() -> tuple[Plastid, Array]:
        return state._replace(
            tree=tree._replace(height=put(tree.height, node, tree.height[node] * jnp.exp(step)))
        ), step

    def scaled() -> tuple[Plastid, Array]:
        """The rate, or κ, or all heights."""
        which = index_below(uniform[3], 3)
        walked = state._replace(logs=state.logs + step * (np.arange(2) == which))
        return select(which < 2, (walked, jnp.zeros(())), (_scaled(state, step), (n - 1) * step))

    def reassigned() -> tuple[Plastid, Array]:
        mothers = state.mothers ^ (jnp.arange(len(state.mothers)) == index_below(uniform[0], len(state.mothers)))
        which = index_below(uniform[0], len(state.sources))
        was_home = state.sources[which] == HOME
        tip = jnp.where(was_home, choose(uniform[1], given.offers[which]), state.sources[which])
        sources = put(state.sources, which, jnp.where(was_home, tip, HOME))
        log_odds = jnp.log(stray_chance / (1 - stray_chance) / taxa.tips / given.offers[which, tip])
        new = select(kind == MOTHER, state._replace(mothers=mothers), state._replace(sources=sources))
        tip_of = tips_of(taxa, given.legs, species, new)
        new, log_hastings = _responded(given.segments, fold(key, 0), uniform[3], new, tip_of)
        return new, log_hastings + (kind == STRAY) * jnp.where(was_home, log_odds, -log_odds)

    return jax.lax.switch(jnp.minimum(kind, MOTHER), [rejoined, shifted, scaled, reassigned])


def advance(
    taxa: Taxa,
    loci: Loci,
    given: Given,
    key: Key,
    state: Plastid,
    kinds: Int[Array, " step"],
    stray_chance: float = STRAY_CHANCE,
) -> tuple[Plastid, tuple[Array, Array]]:
    """One chain after these steps, and its mothers and its sequences' tips after each."""
    species = loci.species[0]

    def step(
        carry: tuple[Plastid, Array], turn: tuple[Array, Array]
    ) -> tuple[tuple[Plastid, Array], tuple[Array, Array]]:
        index, kind = turn
        proposal, log_hastings = _propose(taxa, species, given, kind, fold(key, index), stray_chance, carry[0])
        terms = _log_terms(taxa, loci, given, proposal)
        change = terms - carry[1]
        total = jnp.where(terms[0] > -jnp.inf, change[1] + (kind != REJOIN) * change[0], -jnp.inf)
        accepted, _tally = metropolis.decide(uniforms(fold(key, -1 - index)), total, log_hastings)
        state, terms = select(accepted, (proposal._replace(tree=sort_by_height(proposal.tree)), terms), carry)
        return (state, terms), (state.mothers.astype(jnp.int8), state.tree.tip_of.astype(jnp.int16))

    start = state, _log_terms(taxa, loci, given, state)
    (state, _), trace = jax.lax.scan(step, start, (jnp.arange(len(kinds)), kinds))
    return state, trace


def best_start(taxa: Taxa, loci: Loci, given: Given, key: Key, states: Plastid) -> Plastid:
    """A chain that has taken the wrong sequence for a stray makes up for it with more, and no step leads back. So early on, each
    starts again from one of all chains' `states`, drawn by how well it suits its own history."""

    def tried(state: Plastid) -> tuple[Plastid, Array]:
        new = fitted(taxa, loci, given, state)
        log_prior = (state.sources != HOME).sum() * np.log(STRAY_CHANCE / taxa.tips)
        return new, _log_terms(taxa, loci, given, new).sum() + jnp.log(new.tree.height).sum() + log_prior

    candidates, score = jax.lax.map(tried, states)
    chosen = choose(uniforms(key), jnp.exp(score - score.max()))
    return jax.tree.map(lambda values: values[chosen], candidates)
