"""The state that moves pass along, its density under the target, and the Metropolis-Hastings decision."""

from collections.abc import Callable, Collection, Iterable
from functools import reduce
from operator import or_
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from allopp_ppl.data.packing import Loci
from allopp_ppl.model.joint import Model
from allopp_ppl.model.phases import Haplotypes
from allopp_ppl.model.terms.term import Input, Point, Term
from allopp_ppl.trees.arrays import select
from allopp_ppl.trees.gene_tree import GeneTree
from allopp_ppl.trees.species_tree import Sites, Topology

Terms = dict[str, Float[Array, "*locus"]]


class State(NamedTuple):
    """Between moves, `terms` holds each term's value at this very state."""

    topology: Topology
    sites: Sites  # the model's sites, but for those that `genes` holds
    genes: GeneTree
    terms: Terms
    haplotypes: Haplotypes | None = (
        None  # behind unphased reads; the moves that take them for data do not see them here
    )


class Tally(NamedTuple):
    """Counts of proposals. A move that decides locus by locus counts each locus."""

    tried: Float[Array, "*move"]
    accepted: Float[Array, "*move"]
    not_a_number: Float[Array, "*move"]


def _of_loci(state: State) -> tuple[GeneTree, Terms]:
    return state.genes, {name: value for name, value in state.terms.items() if value.ndim}


def by_locus(change: Callable[[Any], Any], state: State) -> State:
    """Apply `change` to the parts that have a leading axis over the loci."""
    genes, terms = change(_of_loci(state))
    return state._replace(genes=genes, terms=state.terms | terms)


def select_loci(accepted: Bool[Array, " locus"], proposed: State, state: State) -> State:
    """`state`, with the accepted loci of `proposed`."""
    return by_locus(lambda old: select(accepted, _of_loci(proposed), old), state)


def evaluate(
    model: Model,
    loci: Loci,
    state: State,
    changed: Input = ~Input.NOTHING,
    current: Collection[Term] = (),
    **known: Any,
) -> State:
    """Compute again the terms that read what has `changed`, but for those whose values are `current` all the same. `known`
    are further fields of the `Point`."""
    point = Point(model.shared(state.topology, state.sites), model.phased(loci, state.haplotypes), state.genes, **known)
    stale = [term for term in model.terms if term.reads & changed and term not in current]
    if point.placement is None and sum(term.by_locus and Input.HISTORY in term.reads for term in stale) > 1:
        point = point._replace(placement=model.place(point.shared.segments, state.genes))
    return state._replace(terms=state.terms | {term.name: term(model, point) for term in stale})


def is_ruled_out(values: Iterable[Array]) -> Bool[Array, "..."]:
    """By one term, whatever the others are: a gene tree that cannot take its way through the flows has no likelihood."""
    return reduce(or_, (value == -jnp.inf for value in values))


def log_ratios(new: Terms, old: Terms) -> tuple[Float[Array, ""], Float[Array, " locus"]]:
    """The change in the terms above the gene trees, and the change at each of this device's loci."""
    changes = [new[name] - old[name] for name in sorted(new) if new[name] is not old[name]]
    zero = jnp.zeros(())
    return sum((x for x in changes if not x.ndim), zero), sum((x for x in changes if x.ndim), zero)


def log_density(model: Model, state: State, at_loci: Float[Array, " locus"]) -> Float[Array, ""]:
    """Of the whole target, over all devices, with a log Jacobian `at_loci`."""
    values = [state.terms[term.name] for term in model.terms]
    own = [value for value in values if value.ndim]
    of_loci = jnp.where(is_ruled_out(own), -jnp.inf, sum(own, at_loci))
    return sum((value for value in values if not value.ndim), model.shards.total(of_loci.sum()))


def decide(uniform: Array, log_density_ratio: Array, log_hastings: Array) -> tuple[Bool[Array, "..."], Tally]:
    """Accept or reject. A density that is NaN or +∞ rejects, and is counted."""
    broken = jnp.isnan(log_density_ratio) | (log_density_ratio == jnp.inf)
    accepted = (jnp.log(uniform) < log_density_ratio + log_hastings) & ~broken
    return accepted, Tally(jnp.asarray(accepted.size, float), accepted.sum(dtype=float), broken.sum(dtype=float))
