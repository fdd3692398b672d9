"""Give one sequence at each locus another source: a sequence reassignment, which may make it a stray or end that.

With the gene tree still, a sequence that caps a split stops doing so, and the shifts can then raise the split past it. With
its lineage drawn anew, it goes where its source would put it.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from allopp_ppl.model.strays import PENDANT_MEDIAN, PENDANT_SPREAD, log_pendant_density
from allopp_ppl.moves.chain import Chain
from allopp_ppl.moves.chance import uniforms
from allopp_ppl.moves.move import Move, Part, Turn
from allopp_ppl.moves.proposal import Proposal, unchanged
from allopp_ppl.moves.responses.reattach import REDRAW
from allopp_ppl.moves.responses.respond import METROPOLIS_HASTINGS
from allopp_ppl.moves.responses.still import STILL
from allopp_ppl.moves.workload import between
from allopp_ppl.trees.arrays import choose, put
from allopp_ppl.trees.gene_tree import GeneTree

HOME, NEIGHBOUR, PARALOGUE, ANYWHERE = 0.4, 0.25, 0.25, 0.1  # the chances of each kind of new source
SEQUENCES_A_TURN, MOST_TURNS = 12, 4


def _reassign(turn: Turn, with_paralogues: Array, chain: Chain) -> Proposal:
    taxa, genes = turn.model.spec.taxa, chain.state.genes
    tip, species_of_tip = jnp.arange(taxa.tips + 1), np.append(taxa.species_of_tip, -1)

    def at_locus(
        tree: GeneTree, species: Array, suspicion: Array, neighbour: Array, uniform: Array
    ) -> tuple[Array, ...]:
        one = choose(uniform[0], suspicion * tree.real_sequence)
        home, old = species_of_tip == species[one], tree.tip_of[one]
        near = (tip == tree.tip_of[neighbour[one]]) & (neighbour[one] != one)
        chance = HOME * home / home.sum() + NEIGHBOUR * near + PARALOGUE * (tip == taxa.tips) + ANYWHERE / len(tip)

        def offered(source: Array) -> Array:
            """A paralogue may stay one, with a new length of its own."""
            return jnp.where(tip == taxa.tips, with_paralogues, tip != source) * chance

        new = choose(uniform[1], offered(old))
        length = jnp.where(
            new == taxa.tips, PENDANT_MEDIAN * jnp.exp(PENDANT_SPREAD * jax.scipy.special.ndtri(uniform[2])), 0.0
        )
        back, forth = offered(new)[old] / offered(new).sum(), offered(old)[new] / offered(old).sum()
        log_hastings = jnp.log(back / forth) + log_pendant_density(tree.pendant[one]) - log_pendant_density(length)
        moved = (jnp.arange(tree.capacity) == one) & (back > 0)
        return jnp.where(moved, new, tree.tip_of), put(tree.pendant, one, length), moved, log_hastings

    tuning, uniform = chain.tuning, uniforms(turn.key, len(genes.size), 3)
    tip_of, pendant, moved, ratio = jax.vmap(at_locus)(
        genes, turn.loci.species, tuning.suspicion, tuning.neighbour, uniform
    )
    return unchanged(chain.state)._replace(tip_of=tip_of, pendant=pendant, moved=moved, locus_hastings=ratio)


MOVES = [
    Move(
        name,
        lambda work: between(1, work.sequences / SEQUENCES_A_TURN, MOST_TURNS),
        METROPOLIS_HASTINGS,
        Part(
            _reassign, response is REDRAW
        ),  # a paralogue's own length changes the likelihood, which a still tree keeps
        response=response,
        by_locus=True,
        applies=lambda model: model.spec.strays,
    )
    for name, response in (("stray", STILL), ("stray, redraw", REDRAW))
]
