"""The likelihood where lineages have rates: a gene branch's length then depends on its path through the species history."""

from typing import TYPE_CHECKING

from jaxtyping import Array, Float

from allopp_ppl.model.placement import with_depths
from allopp_ppl.model.terms.standard import LIKELIHOOD
from allopp_ppl.model.terms.term import Input, Point, Term

if TYPE_CHECKING:
    from allopp_ppl.model.joint import Model


def _likelihood(model: "Model", point: Point) -> Float[Array, " locus"]:
    segments = point.shared.segments
    placement = point.placement or model.place(segments, point.genes)
    genes = with_depths(segments, point.genes, placement.segment)
    return model.log_likelihood(point.loci, model.process(point.shared.sites), genes)


RATED_LIKELIHOOD = Term(
    LIKELIHOOD.name,
    LIKELIHOOD.reads | Input.HISTORY | Input.ASSIGNMENT,
    at_point=_likelihood,
    applies=lambda spec: spec.taxa.lineage_rates,
)
