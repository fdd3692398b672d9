"""Flips: proposals of a new assignment (BEAST's sequence reassignment). Each is symmetric, and is decided locus by locus."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from allopp_ppl.model.spec import ModelSpec
from allopp_ppl.model.strays import at_home
from allopp_ppl.moves.chain import Chain
from allopp_ppl.moves.chance import index_below, other_index_below
from allopp_ppl.moves.move import Move, Part, Turn
from allopp_ppl.moves.proposal import Proposal, unchanged
from allopp_ppl.moves.responses.carry import CARRY
from allopp_ppl.moves.responses.reattach import REDRAW
from allopp_ppl.moves.responses.respond import METROPOLIS_HASTINGS
from allopp_ppl.moves.responses.still import STILL
from allopp_ppl.moves.responses.trade import TRADE
from allopp_ppl.moves.workload import between
from allopp_ppl.trees.arrays import choose, descendants, put
from allopp_ppl.trees.gene_tree import GeneTree, parents
from allopp_ppl.trees.species_tree import Topology

INDIVIDUAL, GENE_CLADE, SPECIES_CLADE, ALLELE, ALLELE_CLADE = range(5)
SEQUENCES_A_TURN, MOST_TURNS = 16, 6
USEFUL_ACCEPTANCE = 0.1
ALLELE_TRIES, MOST_ALLELE_TURNS = (
    48,
    12,
)  # over all loci. With few, the topology waits for a rare change of phase at one


def _flip(
    spec: ModelSpec, who: Array, topology: Topology, tree: GeneTree, individual: Array, species: Array, uniform: Array
) -> Array:
    taxa, tip_of = spec.taxa, tree.tip_of
    base, subgenomes = jnp.asarray(taxa.first_tip)[species], jnp.asarray(taxa.subgenomes)[species]
    polyploid = (subgenomes > 1) & tree.real_sequence & at_home(taxa, species, tip_of)
    same, tips_of = (
        individual[:, None] == individual[None, :],
        np.eye(len(taxa.subgenomes), dtype=bool)[:, taxa.species_of_tip],
    )

    n, parent, node = tree.capacity, parents(tree), index_below(uniform[1], tree.size - 1)
    if spec.alleles or spec.strays:  # a clade on a long stem has met no others, and might have come another way
        stem = jnp.where(tree.real, tree.node_height[parent[n:]] - tree.height, 0.0)
        node = jnp.where(who == ALLELE_CLADE, choose(uniform[1], stem), node)
    under_node = descendants(parent, n + node)[:n]
    clade_species = jnp.any(tips_of & topology.above[None, : taxa.tips, index_below(uniform[1], taxa.nodes)], 1)
    kinds = [polyploid, (same & under_node[None, :]).any(1), clade_species[species], polyploid, under_node]
    among = jnp.stack(kinds)[who] & polyploid
    one = choose(uniform[0], among)
    chosen = jnp.where((who == INDIVIDUAL) | (who == ALLELE), same[one] & polyploid, among)

    # Two subgenomes of one species are picked. Every other swaps those of its own that are nearest to them.
    a = index_below(uniform[2], subgenomes)
    b = other_index_below(uniform[3], subgenomes, a)
    x, y = base + a, base + b
    if max(taxa.subgenomes) > 2:
        tip = jnp.arange(taxa.tips)
        to_x, to_y = (
            jnp.where(tips_of, jnp.where(tip == end, 0, topology.ancestor[end])[None, :], taxa.nodes)
            for end in (x[one], y[one])
        )
        x = to_x.argmin(1)
        x, y = x[species], jnp.where(tip[None, :] == x[:, None], taxa.nodes, to_y).argmin(1)[species]
    flipped = jnp.where(chosen, jnp.where(tip_of == x, y, jnp.where(tip_of == y, x, tip_of)), tip_of)
    if not spec.alleles:
        return flipped

    # One allele moves to another subgenome, or trades subgenomes with another of its individual.
    tip, other = base[one] + a[one], choose(uniform[1], same[one] & polyploid)
    traded = put(put(tree.tip_of, one, tree.tip_of[other]), other, tree.tip_of[one])
    moved = jnp.where(uniform[3] < 0.5, put(tip_of, one, tip), traded)
    flipped = jnp.where((who == ALLELE) & polyploid.any(), moved, flipped)
    is_crowded = ((same & (flipped[:, None] == flipped[None, :])).sum(1) > 2) & polyploid
    return (
        flipped if spec.strays else jnp.where(is_crowded.any(), tip_of, flipped)
    )  # with strays, the prior weighs a surplus


def flip(turn: Turn, who: Int[Array, ""], chain: Chain) -> Proposal:
    """Swap two subgenomes: in one individual, in all with a sequence under a gene node, in a clade's species, or in
    just the sequences under a gene node."""
    state, spec, loci = chain.state, turn.model.spec, turn.loci
    uniform = turn.locus_uniforms(4)
    tip_of = jax.vmap(lambda *each: _flip(spec, who, state.topology, *each))(
        state.genes, loci.individual, loci.species, uniform
    )
    return unchanged(state)._replace(tip_of=tip_of, moved=tip_of != state.genes.tip_of)


def _applies(spec: ModelSpec, who: int) -> bool:
    """To flip only some of an individual's sequences, a subgenome must have room for two."""
    return spec.taxa.polyploids > 0 and (who < ALLELE or spec.alleles or (spec.strays and who == ALLELE_CLADE))


def _move(name: str, who: int, response: Part) -> Move:
    return Move(
        name,
        lambda work: between(1, work.sequences / SEQUENCES_A_TURN, MOST_TURNS) * work.breadth,
        METROPOLIS_HASTINGS,
        Part(flip, who),
        response=response,
        by_locus=True,
        applies=lambda model: _applies(model.spec, who),
        useful_acceptance=USEFUL_ACCEPTANCE,
    )


def _for_alleles(name: str, who: int) -> Move:
    return replace(
        _move(name, who, STILL),
        turns=lambda work: between(2, ALLELE_TRIES / work.loci, MOST_ALLELE_TURNS),
        useful_acceptance=Move.useful_acceptance,
    )


MOVES = [
    _move("flip individual", INDIVIDUAL, STILL),
    _move("flip individual, trade", INDIVIDUAL, TRADE),
    _move("flip individual, redraw", INDIVIDUAL, REDRAW),
    _move("flip gene clade", GENE_CLADE, STILL),
    _move("flip gene clade, carry", GENE_CLADE, CARRY),
    _move("flip species clade", SPECIES_CLADE, STILL),
    _move("flip species clade, carry", SPECIES_CLADE, CARRY),
    _move("flip species clade, redraw", SPECIES_CLADE, REDRAW),
    _for_alleles("flip allele", ALLELE),
    _for_alleles("flip allele clade", ALLELE_CLADE),
    _move("flip allele, redraw", ALLELE, REDRAW),
]
