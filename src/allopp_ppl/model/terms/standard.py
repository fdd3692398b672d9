"""The terms of AlloppNET and AlloppMUL."""

from typing import TYPE_CHECKING

from jaxtyping import Array, Float

from allopp_ppl.model.coalescent import log_coalescent
from allopp_ppl.model.strays import count_sources, sources_of, stray_rates
from allopp_ppl.model.terms.term import Input, Locus, Point, Shared, Term

if TYPE_CHECKING:
    from allopp_ppl.model.joint import Model


def _prior(model: "Model", point: Point) -> Float[Array, ""]:
    return model.log_prior(point.shared.topology, point.shared.sites)


def _coalescent(model: "Model", point: Point) -> Float[Array, " locus"]:
    segments = point.shared.segments
    return log_coalescent(segments, point.genes, point.placement or model.place(segments, point.genes))


def _assignment(model: "Model", shared: Shared, locus: Locus) -> Float[Array, ""]:
    return count_sources(model.spec, locus.individual, locus.species, locus.tree).log_chance(stray_rates(shared.sites))


def _assignments(model: "Model", point: Point) -> Float[Array, " locus"]:
    sources = point.sources or sources_of(model.spec, point.loci, point.genes)
    return sources.log_chance(stray_rates(point.shared.sites))


def _branch_rates(model: "Model", shared: Shared, locus: Locus) -> Float[Array, ""]:
    """Standard normal deviates, without the constant."""
    return -(locus.tree.deviate**2).sum() / 2


def _likelihood(model: "Model", point: Point) -> Float[Array, " locus"]:
    return model.log_likelihood(point.loci, model.process(point.shared.sites), point.genes)


PRIOR = Term("prior", Input.PARAMETERS, at_point=_prior)

# These two need no `at_locus`: an SPR draws from the coalescent itself, and `path_pruning` is the likelihood of one locus.
COALESCENT = Term("coalescent", Input.HISTORY | Input.GENE_TREES | Input.ASSIGNMENT, at_point=_coalescent)
LIKELIHOOD = Term(
    "likelihood",
    Input.LOCUS_PARAMETERS | Input.GENE_TREES | Input.SEQUENCES,
    at_point=_likelihood,
    applies=lambda spec: not spec.taxa.lineage_rates,
)

# Without strays, all allowed assignments are alike.
ASSIGNMENT = Term(
    "assignment", Input.OTHER_PARAMETERS | Input.ASSIGNMENT, _assignment, _assignments, lambda spec: spec.strays
)
BRANCH_RATES = Term("branch_rates", Input.GENE_TREES, _branch_rates, applies=lambda spec: spec.uses("clock_sd"))
