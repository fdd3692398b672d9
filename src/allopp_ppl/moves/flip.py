"""Proposals of a new assignment. Each is symmetric, and is decided locus by locus."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from allopp_ppl.model.loci import Loci
from allopp_ppl.model.spec import ModelSpec
from allopp_ppl.moves.chance import Key, index_below, uniforms
from allopp_ppl.moves.proposal import Proposal, unchanged
from allopp_ppl.moves.state import State
from allopp_ppl.trees.arrays import ancestry, choose, first, put
from allopp_ppl.trees.gene_tree import GeneTree, parents

INDIVIDUAL, GENE_CLADE, SPECIES_CLADE, ALLELE = range(4)


def _flip(spec: ModelSpec, who: Array, holds: Array, tree: GeneTree, individual: Array, uniform: Array) -> Array:
    taxa = spec.taxa
    species = jnp.asarray(taxa.species_of_tip)[tree.tip_of]
    base, subgenomes = jnp.asarray(taxa.first_tip)[species], jnp.asarray(taxa.subgenomes)[species]
    polyploid = (subgenomes > 1) & tree.real_sequence
    same = individual[:, None] == individual[None, :]
    one = choose(uniform[0], polyploid)

    under_node = ancestry(parents(tree))[: tree.capacity, tree.capacity + index_below(uniform[1], tree.size - 1)]
    clade_species = (
        np.eye(len(taxa.subgenomes), dtype=bool)[taxa.species_of_tip]
        & holds[:, index_below(uniform[1], taxa.nodes), None]
    )
    chosen = jnp.stack([same[one], (same & under_node[None, :]).any(1), clade_species.any(0)[species], same[one]])[who]

    subgenome = tree.tip_of - base
    a = index_below(uniform[2], subgenomes)
    b = (a + 1 + index_below(uniform[3], subgenomes - 1)) % subgenomes
    swapped = jnp.where(subgenome == a, b, jnp.where(subgenome == b, a, subgenome))
    flipped = jnp.where(chosen & polyploid, base + swapped, tree.tip_of)
    if not spec.alleles:
        return flipped

    # One allele moves to a subgenome that has room, or trades subgenomes with another of its individual.
    tip, other = base[one] + a[one], choose(uniform[1], same[one])
    alone = jnp.where((same[one] & (tree.tip_of == tip)).sum() < 2, put(tree.tip_of, one, tip), tree.tip_of)
    traded = put(put(tree.tip_of, one, tree.tip_of[other]), other, tree.tip_of[one])
    return jnp.where((who == ALLELE) & polyploid.any(), jnp.where(uniform[3] < 0.5, alone, traded), flipped)


def flip(key: Key, state: State, spec: ModelSpec, loci: Loci, who: Int[Array, ""]) -> Proposal:
    """Swap two subgenomes: in one individual, in all with a sequence under a gene node, or in a clade's species."""
    uniform, holds = uniforms(key, len(spec.loci), 4), state.topology.above[: spec.taxa.tips]
    tip_of = jax.vmap(lambda *each: _flip(spec, who, holds, *each))(state.genes, loci.individual, uniform)
    return unchanged(state)._replace(tip_of=tip_of, moved=tip_of != state.genes.tip_of)


def trade_places(
    tree: GeneTree, individual: Array, tip_of: Array, moved: Bool[Array, " sequence"]
) -> tuple[GeneTree, Array]:
    """Where two sequences have swapped subgenomes, swap their places in the gene tree too: the coalescent is then the
    same, and the likelihood decides. With alleles the pairs could be ambiguous, and then the move is void."""
    n = tree.capacity
    takes_over = (
        (individual[:, None] == individual[None, :]) & (tree.tip_of[:, None] == tip_of[None, :]) & moved[:, None]
    )
    takes_over &= moved[None, :]
    clear = (takes_over.sum(0) <= 1).all() & (takes_over.sum(1) <= 1).all()
    new_name = jnp.concatenate(
        [jnp.where(takes_over.any(1), first(takes_over), jnp.arange(n)), jnp.arange(n, 2 * n - 1)]
    )
    children = jnp.where(tree.real[:, None] & clear, new_name[tree.children], tree.children)
    return tree._replace(children=children, tip_of=tip_of), jnp.where(clear, 0.0, -jnp.inf)
