"""What a term of the target is, and what it can read (see docs/sampler.md)."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Flag, auto
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from allopp_ppl.data.packing import Loci
from allopp_ppl.model.placement import Placement
from allopp_ppl.model.strays import Sources
from allopp_ppl.spec import HISTORY_SITES, LOCUS_SITES, ModelSpec
from allopp_ppl.trees.arrays import select
from allopp_ppl.trees.gene_tree import GeneTree
from allopp_ppl.trees.segments import Segments
from allopp_ppl.trees.species_tree import Sites, Topology

if TYPE_CHECKING:
    from allopp_ppl.model.joint import Model


class Input(Flag):
    """The parts of a state. A term reads some and a move changes some; where the two meet, the term is computed again."""

    NOTHING = 0
    HISTORY = (
        auto()
    )  # the species history: its topology, heights, θ, lineage rates and flows, with their hyperparameters
    LOCUS_PARAMETERS = auto()  # clock rates and substitution models
    OTHER_PARAMETERS = (
        auto()
    )  # the rates of strays and of faults in the reads, the flows' shares, and a user's own sites
    GENE_TREES = auto()  # their topologies, heights and branch rates
    ASSIGNMENT = (
        auto()
    )  # each sequence's source and route; a paralogue's own length belongs to this and to the gene trees
    SEQUENCES = auto()  # the data, which haplotypes complete, and for a while ancestral bases
    PARAMETERS = HISTORY | LOCUS_PARAMETERS | OTHER_PARAMETERS


def input_of(site: str) -> Input:
    if site in (*HISTORY_SITES, "eta", "lambda", "lineage_sd", "flow_ends", "flow_height"):
        return Input.HISTORY
    return Input.LOCUS_PARAMETERS if site in LOCUS_SITES else Input.OTHER_PARAMETERS


class Shared(NamedTuple):
    """All that lies above the gene trees."""

    topology: Topology
    segments: Segments
    sites: Sites

    def only(self, inputs: Input) -> "Shared":
        """A term gets no more than it declares, so one that reads more fails when it is traced."""
        sites = {name: value for name, value in self.sites.items() if input_of(name) & inputs}
        return self._replace(sites=sites) if Input.HISTORY & inputs else Shared(None, None, sites)  # type: ignore[arg-type]


class Locus(NamedTuple):
    """One locus, as a term sees it."""

    number: Int[Array, "*locus"]  # among all loci
    individual: Int[Array, "*locus sequence"]
    species: Int[Array, "*locus sequence"]
    tree: GeneTree


class Point(NamedTuple):
    """A state of the model, with this device's loci."""

    shared: Shared
    loci: Loci
    genes: GeneTree
    placement: Placement | None = None  # if it is known
    sources: Sources | None = None  # likewise


@dataclass(frozen=True, eq=False)
class Term:
    """One factor of the posterior, as a log density.

    A term that reads a gene tree or an assignment has a value for each locus, and gives `at_locus`. Any other is one number,
    and gives `at_point`. A term that is faster on all loci together may give both.
    """

    name: str
    reads: Input
    at_locus: "Callable[[Model, Shared, Locus], Float[Array, '']] | None" = None
    at_point: "Callable[[Model, Point], Float[Array, '*locus']] | None" = None
    applies: Callable[[ModelSpec], bool] = lambda _: True

    @property
    def by_locus(self) -> bool:
        return bool(self.reads & (Input.GENE_TREES | Input.ASSIGNMENT))

    def __call__(self, model: "Model", point: Point) -> Float[Array, "*locus"]:
        point = point._replace(shared=point.shared.only(self.reads))
        if self.at_point is not None:
            return self.at_point(model, point)
        assert self.at_locus is not None
        loci = loci_of(model, point.loci, point.genes)
        is_real = point.genes.size > 0
        if model.plan.shards > 1:  # an empty locus borrows the first, so that its gradient stays finite
            loci = select(is_real, loci, jax.tree.map(lambda values: values[:1], loci))
        return jnp.where(is_real, jax.vmap(partial(self.at_locus, model, point.shared))(loci), 0.0)


def loci_of(model: "Model", loci: Loci, genes: GeneTree) -> Locus:
    """With a leading axis over this device's loci."""
    return Locus(model.shards.own(jnp.arange(len(model.spec.loci))), loci.individual, loci.species, genes)
