"""The terms that flows add. Most states have no flow, and most flows are not taken, so each cost is behind a branch."""

from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from allopp_ppl.model.flows import log_choices, log_detours, log_flow_places, shares_of
from allopp_ppl.model.terms.term import Input, Locus, Point, Shared, Term, loci_of
from allopp_ppl.trees.flows import flows_taken, passes_of, source_of
from allopp_ppl.trees.gene_tree import at_each

if TYPE_CHECKING:
    from allopp_ppl.model.joint import Model


def has_flows(shared: Shared) -> Bool[Array, ""]:
    assert shared.segments.flows is not None
    return (shared.segments.flows.ends >= 0).any()


def _places(model: "Model", point: Point) -> Float[Array, ""]:
    topology, segments, sites = point.shared
    places = partial(log_flow_places, topology, segments, sites["node_height"][0])
    return jax.lax.cond(has_flows(point.shared), places, lambda: jnp.zeros(()))


def _is_crowded(model: "Model", locus: Locus) -> Bool[Array, ""]:
    """A flip does not see a sequence that took a flow, and may put a fellow in its subgenome. With strays the assignment's term decides."""
    if model.spec.strays:
        return jnp.zeros((), bool)
    source = source_of(locus.tree)
    fellows = (locus.individual[:, None] == locus.individual[None, :]) & (source[:, None] == source[None, :])
    is_polyploid = (locus.species >= model.spec.taxa.diploids) & locus.tree.real_sequence
    return ((fellows.sum(1) > 1 + model.spec.alleles) & is_polyploid).any()


def _ways(model: "Model", shared: Shared, locus: Locus) -> Float[Array, "*locus"]:
    """At one locus, or at all."""
    over = partial(at_each, locus.tree)
    segments = shared.segments
    zero = jnp.zeros(locus.number.shape)

    def with_flows() -> Float[Array, "*locus"]:
        passes = passes_of(segments)

        def detours() -> Float[Array, "*locus"]:
            values = log_detours(segments, passes, locus.tree, model.plan.one_kernel and zero.ndim > 0)
            return jnp.where(over(partial(_is_crowded, model))(locus), -jnp.inf, values)

        choices = over(partial(log_choices, segments, passes, shares_of(shared.sites)))(locus.tree)
        return choices + jax.lax.cond(flows_taken(locus.tree).any(), detours, lambda: zero)

    return jax.lax.cond(
        has_flows(shared), with_flows, lambda: jnp.where(flows_taken(locus.tree).any(-1), -jnp.inf, zero)
    )


def _all_ways(model: "Model", point: Point) -> Float[Array, " locus"]:
    values = _ways(model, point.shared, loci_of(model, point.loci, point.genes))
    return jnp.where(point.genes.size > 0, values, 0.0)


FLOW_PLACES = Term("flow_places", Input.HISTORY, at_point=_places, applies=lambda spec: spec.flows > 0)
FLOW_WAYS = Term(
    "flow_ways",
    Input.HISTORY | Input.OTHER_PARAMETERS | Input.GENE_TREES | Input.ASSIGNMENT,
    _ways,
    _all_ways,
    lambda spec: spec.flows > 0,
)
