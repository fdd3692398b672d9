"""Flips: proposals of a new assignment (BEAST's sequence reassignment). Each is symmetric, and is decided locus by locus."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from allopp_ppl.model.strays import at_home
from allopp_ppl.model.terms.term import Input
from allopp_ppl.moves.chain import Chain
from allopp_ppl.moves.chance import index_below, other_index_below
from allopp_ppl.moves.move import Move, Part, Turn
from allopp_ppl.moves.proposal import Proposal, unchanged
from allopp_ppl.moves.responses.reattach import REDRAW
from allopp_ppl.moves.responses.respond import METROPOLIS_HASTINGS
from allopp_ppl.moves.responses.still import STILL
from allopp_ppl.moves.responses.trade import TRADE
from allopp_ppl.spec import ModelSpec
from allopp_ppl.trees.arrays import choose, descendants, put
from allopp_ppl.trees.gene_tree import GeneTree, parents
from allopp_ppl.trees.species_tree import Topology

INDIVIDUAL, GENE_CLADE, SPECIES_CLADE, ALLELE, ALLELE_CLADE = range(5)
USEFUL_ACCEPTANCE = 0.1


def _flip(
    spec: ModelSpec, who: Array, topology: Topology, tree: GeneTree, individual: Array, species: Array, uniform: Array
) -> Array:
    # The choice is among a polyploid's sequences that are not strays. `host` is the species on whose tip a sequence lies.
    taxa = spec.taxa
    tip_of = tree.tip_of
    host = jnp.asarray(taxa.species_of_tip)[jnp.minimum(tip_of, taxa.tips - 1)] if spec.strays else species
    base = jnp.asarray(taxa.first_tip)[host]
    subgenomes = jnp.asarray(taxa.subgenomes)[host]
    is_at_home = at_home(taxa, species, tip_of)
    polyploid = (subgenomes > 1) & tree.real_sequence & is_at_home
    same = individual[:, None] == individual[None, :]
    tips_of = np.eye(len(taxa.subgenomes), dtype=bool)[:, taxa.species_of_tip]

    # Choose the sequences. No choice depends on which subgenome they are in, so the flip back is as likely.
    n = tree.capacity
    parent = parents(tree)
    node = index_below(uniform[1], tree.size - 1)
    if spec.alleles or spec.strays:  # a clade on a long stem has met no others, and might have come another way
        stem = jnp.where(tree.real, tree.node_height[parent[n:]] - tree.height, 0.0)
        node = jnp.where(who == ALLELE_CLADE, choose(uniform[1], stem), node)
    under_node = descendants(parent, n + node)[:n]
    clade_species = jnp.any(tips_of & topology.above[None, : taxa.tips, index_below(uniform[1], taxa.nodes)], 1)
    kinds = [polyploid, (same & under_node[None, :]).any(1), clade_species[species], polyploid, under_node]
    among = jnp.stack(kinds)[who] & polyploid
    one = choose(uniform[0], among)
    chosen = jnp.where((who == INDIVIDUAL) | (who == ALLELE), same[one] & polyploid, among)

    # Their close relative may have become a stray from one of them, to suit a wrong phase. It would hold the clade there.
    if spec.strays:
        is_guest = tree.real_sequence & ~is_at_home & (True if tree.route is None else tree.route == 0)
        has_chosen_host = (chosen[None, :] & (host[:, None] == species[None, :])).any(1)
        chosen |= is_guest & has_chosen_host & ((who == GENE_CLADE) | (who == SPECIES_CLADE))

    # Two subgenomes of one species are picked. Every other swaps those of its own that are nearest to them.
    a = index_below(uniform[2], subgenomes)
    b = other_index_below(uniform[3], subgenomes, a)
    x = base + a
    y = base + b
    if max(taxa.subgenomes) > 2:
        tip = jnp.arange(taxa.tips)
        to_x, to_y = (
            jnp.where(tips_of, jnp.where(tip == end, 0, topology.ancestor[end])[None, :], taxa.nodes)
            for end in (x[one], y[one])
        )
        x = to_x.argmin(1)
        y = jnp.where(tip[None, :] == x[:, None], taxa.nodes, to_y).argmin(1)[host]
        x = x[host]
    flipped = jnp.where(chosen, jnp.where(tip_of == x, y, jnp.where(tip_of == y, x, tip_of)), tip_of)
    if not spec.alleles:
        return flipped

    # One allele moves to another subgenome, or trades subgenomes with another of its individual.
    tip = base[one] + a[one]
    other = choose(uniform[1], same[one] & polyploid)
    traded = put(put(tree.tip_of, one, tree.tip_of[other]), other, tree.tip_of[one])
    moved = jnp.where(uniform[3] < 0.5, put(tip_of, one, tip), traded)
    flipped = jnp.where((who == ALLELE) & polyploid.any(), moved, flipped)
    if spec.strays:  # the prior then weighs a surplus
        return flipped
    is_crowded = ((same & (flipped[:, None] == flipped[None, :])).sum(1) > 2) & polyploid
    return jnp.where(is_crowded.any(), tip_of, flipped)


def flip(turn: Turn, who: Int[Array, ""], chain: Chain) -> Proposal:
    """Swap two subgenomes: in one individual, in all with a sequence under a gene node, in a clade's species, or in
    just the sequences under a gene node."""
    state = chain.state
    spec = turn.model.spec
    loci = turn.loci
    uniform = turn.locus_uniforms(4)
    tip_of = jax.vmap(lambda *each: _flip(spec, who, state.topology, *each))(
        state.genes, loci.individual, loci.species, uniform
    )
    return unchanged(state)._replace(tip_of=tip_of, moved=tip_of != state.genes.tip_of)


def _move(name: str, who: int, response: Part, useful_acceptance: float = USEFUL_ACCEPTANCE) -> Move:
    proposal = Part(flip, Input.ASSIGNMENT, who)
    return Move(name, METROPOLIS_HASTINGS, proposal, response=response, useful_acceptance=useful_acceptance)


MOVES = [
    _move("flip individual", INDIVIDUAL, STILL),
    _move("flip individual, trade", INDIVIDUAL, TRADE),
    _move("flip individual, redraw", INDIVIDUAL, REDRAW),
    _move("flip gene clade", GENE_CLADE, STILL),
    _move("flip species clade", SPECIES_CLADE, STILL),
    _move("flip species clade, redraw", SPECIES_CLADE, REDRAW),
    _move("flip allele", ALLELE, STILL, Move.useful_acceptance),
    _move("flip allele clade", ALLELE_CLADE, STILL, Move.useful_acceptance),
    _move("flip allele, redraw", ALLELE, REDRAW),
]
