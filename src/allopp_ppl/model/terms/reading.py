"""The chance of unphased reads, given the haplotypes behind them."""

from typing import TYPE_CHECKING

from jaxtyping import Array, Float

from allopp_ppl.model.phases import log_reading
from allopp_ppl.model.terms.term import Input, Point, Term

if TYPE_CHECKING:
    from allopp_ppl.model.joint import Model


def _reading(model: "Model", point: Point) -> Float[Array, ""]:
    assert point.loci.read_counts is not None
    return log_reading(point.shared.sites, point.loci.read_counts)


READING = Term(
    "reading", Input.OTHER_PARAMETERS | Input.SEQUENCES, at_point=_reading, applies=lambda spec: spec.is_unphased
)
