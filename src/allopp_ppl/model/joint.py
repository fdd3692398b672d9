"""The joint density as a NumPyro model: the priors' sites, and a factor for each other term of the target."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpyro import handlers
from numpyro.distributions import constraints
from numpyro.ops.provenance import eval_provenance

from allopp_ppl.data.dataset import Dataset
from allopp_ppl.data.packing import Loci
from allopp_ppl.model.flows import log_number_of_flows
from allopp_ppl.model.likelihood import log_likelihood
from allopp_ppl.model.network_counts import log_labelling
from allopp_ppl.model.parameters import Parameters
from allopp_ppl.model.phases import phased
from allopp_ppl.model.placement import Placement, place
from allopp_ppl.model.priors import Priors
from allopp_ppl.model.shards import Shards
from allopp_ppl.model.species_prior import log_species_prior
from allopp_ppl.model.substitution import Process, process_of
from allopp_ppl.model.terms.catalogue import TERMS
from allopp_ppl.model.terms.standard import LIKELIHOOD, PRIOR
from allopp_ppl.model.terms.term import Point, Shared, Term
from allopp_ppl.plan.plan import Plan, make_plan
from allopp_ppl.spec import HEIGHTS_AND_THETAS, LOCUS_SITES, STRAY_SITES, ModelSpec
from allopp_ppl.trees.arrays import folding_constants
from allopp_ppl.trees.gene_tree import GeneTree
from allopp_ppl.trees.segments import Flows, Segments, segments_of
from allopp_ppl.trees.species_tree import Sites, Topology, active_slots, spread

PRIOR_OF_SITE = {"rate": "clock_rate", "kappa_pyrimidine": "kappa"}
GENE_SITES = ("gene_height", "branch_deviate")  # a state holds these in its gene trees


def _height(name: str, shape: tuple[int, ...]) -> Array:
    """Heights depend on one another through a tree, so their density is a factor and the site itself is flat."""
    return jnp.asarray(numpyro.sample(name, dist.ImproperUniform(constraints.positive, shape, ())))


@dataclass(frozen=True, eq=False)
class Model:
    """Call it with the discrete state. The continuous parameters are its sample sites."""

    spec: ModelSpec
    priors: Priors
    species: tuple[str, ...]
    plan: Plan = Plan()
    catalogue: tuple[Term, ...] = TERMS

    @property
    def terms(self) -> tuple[Term, ...]:
        """Those of the catalogue that this model has."""
        return tuple(term for term in self.catalogue if term.applies(self.spec))

    @property
    def likelihood(self) -> Term:
        return next(term for term in self.terms if term.name == LIKELIHOOD.name)

    def __call__(self, loci: Loci, topology: Topology, genes: GeneTree) -> None:
        sites = self.parameters(topology)
        genes = genes._replace(height=_height("gene_height", genes.height.shape))
        if self.spec.uses("clock_sd"):
            flat = dist.ImproperUniform(constraints.real, genes.deviate.shape, ())
            genes = genes._replace(deviate=jnp.asarray(numpyro.sample("branch_deviate", flat)))
        point = Point(self.shared(topology, sites), loci, genes)
        for term in self.terms:
            if term is not PRIOR:  # which is the sum of what `parameters` has sampled
                numpyro.factor(term.name, term(self, point))

    def parameters(self, topology: Topology) -> Sites:
        """The part of the model above the gene trees."""
        spec = self.spec
        priors = self.priors
        taxa = self.spec.taxa
        sites: dict[str, Any] = {
            "eta": numpyro.sample("eta", priors.distribution("eta")),
            "lambda": numpyro.sample("lambda", priors.distribution("lambda_")),
        }

        # The species history. A slot that this topology does not use is masked out.
        for name, active in active_slots(taxa, topology).items():
            if name.startswith("theta_"):
                shape = float(getattr(priors, f"{name.removeprefix('theta_')}_shape"))
                sites[name] = numpyro.sample(
                    name, dist.Gamma(shape, 1 / sites["eta"]).expand(active.shape).mask(active)
                )
            elif name == "lineage_rate":
                spread_of_logs = sites["lineage_sd"] = numpyro.sample("lineage_sd", priors.distribution("lineage_sd"))
                sites[name] = numpyro.sample(
                    name, dist.LogNormal(0.0, spread_of_logs).expand(active.shape).mask(active)
                )
            else:
                sites[name] = _height(name, active.shape)
        history = spread(taxa, topology, sites)
        numpyro.factor("species_history", log_species_prior(spec, priors, topology, history, sites["lambda"]))
        numpyro.factor("labelling", log_labelling(taxa, topology.hybridizations))

        # The flows. Their ends are tips, held as numbers like any site's; `FLOW_PLACES` is their density with the heights.
        if spec.flows:
            sites["flow_ends"] = numpyro.sample(
                "flow_ends", dist.ImproperUniform(constraints.real, (spec.flows, 2), ())
            )
            is_present = sites["flow_ends"][:, 0] >= 0
            for name, prior in (("flow_height", dist.Uniform()), ("flow_share", priors.distribution("flow_share"))):
                sites[name] = numpyro.sample(name, prior.expand(is_present.shape).mask(is_present))
            numpyro.factor("flows", log_number_of_flows(spec, priors, is_present))

        # The rates of strays and of faults in the reads, the loci's parameters, and the user's own factors.
        for name in STRAY_SITES if spec.strays else ():
            sites[name] = numpyro.sample(name, priors.distribution(name))
        if spec.mosaics:
            sites["switch_rate"] = numpyro.sample(
                "switch_rate", priors.distribution("switch_rate").expand((spec.mosaics,))
            )
        if spec.consensuses:
            sites["missed_rate"] = numpyro.sample("missed_rate", priors.distribution("missed_rate"))
        in_force = {}  # a hierarchical prior must sample its own sites once, even if two sites use it
        for name in filter(spec.uses, LOCUS_SITES):
            field = PRIOR_OF_SITE.get(name, name)
            if field not in in_force:
                in_force[field] = priors.distribution(field)
            sites[name] = numpyro.sample(name, in_force[field].expand(spec.loci_with(name).shape))
        if priors.extra is not None:
            priors.extra(Parameters(dict(sites), self.species, spec, topology, history))
        return sites

    def segments(self, topology: Topology, sites: Sites) -> Segments:
        segments = segments_of(self.spec.taxa, topology, spread(self.spec.taxa, topology, sites), self.spec.strays)
        if not self.spec.flows:
            return segments
        return segments._replace(
            flows=Flows(sites["flow_ends"].astype(int), sites["flow_height"] * sites["node_height"][0])
        )

    def place(self, segments: Segments, genes: GeneTree, meeting: Array | None = None) -> Placement:
        return place(segments, genes, self.plan.one_kernel, meeting)

    def shared(self, topology: Topology, sites: Sites) -> Shared:
        return Shared(topology, self.segments(topology, sites), sites)

    @property
    def shards(self) -> Shards:
        return Shards(len(self.spec.loci), self.plan.shards)

    def process(self, sites: Sites) -> Process:
        """At this device's loci."""
        return self.shards.own_or_first(process_of(self.spec, sites))

    def log_likelihood(self, loci: Loci, process: Process, genes: GeneTree) -> Float[Array, " locus"]:
        return log_likelihood(self.spec, self.plan, loci, process, genes)

    def phased(self, loci: Loci, haplotypes: Array | None) -> Loci:
        return loci if haplotypes is None else phased(self.shards, loci, haplotypes, not self.plan.batched)

    def with_plan(self, data: Dataset, **options: Any) -> "Model":
        """With the plan that suits these data. `options` are those of `make_plan`."""
        has_extra = self.priors.extra is not None
        plan = make_plan(self.spec, data, plain_priors=self.priors.is_plain, extra_factors=has_extra, **options)
        return replace(self, plan=plan)

    def planned(self, **fields: Any) -> "Model":
        """The same model with other fields in its plan."""
        return replace(self, plan=replace(self.plan, **fields))

    def log_prior(self, topology: Topology, sites: Sites) -> Float[Array, ""]:
        with folding_constants():
            terms = log_terms(traced(self.parameters, lambda site: sites[site["name"]], topology))
        return jnp.stack([term.sum() for term in terms.values()]).sum()

    def is_calibrated(self, topology: Topology, sites: Sites) -> bool:
        """Whether a user's extra factors depend on a height or a θ, and so are stated in the reference locus's units."""
        if (extra := self.priors.extra) is None:
            return False

        def log_extra(**sites: Array) -> list[Array]:
            parameters = Parameters(sites, self.species, self.spec, topology, spread(self.spec.taxa, topology, sites))
            return list(log_terms(traced(extra, lambda site: sites[site["name"]], parameters)).values())

        return any(inputs & set(HEIGHTS_AND_THETAS) for inputs in eval_provenance(log_extra, **sites))

    def deterministic(self, topology: Topology, sites: Sites) -> Sites:
        """What a user's priors record with `numpyro.deterministic`."""
        if self.priors.is_plain:
            return {}
        trace = traced(self.parameters, lambda site: sites[site["name"]], topology)
        return {name: jnp.asarray(site["value"]) for name, site in trace.items() if site["type"] == "deterministic"}


def is_latent(site: dict[str, Any]) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def traced(function: Callable[..., Any], value_of: Callable[[Any], Array], *arguments: Any) -> dict[str, Any]:
    """Run a model with `value_of(site)` at each latent site."""
    substituted = handlers.substitute(function, substitute_fn=lambda site: value_of(site) if is_latent(site) else None)
    with handlers.block():
        return handlers.trace(substituted).get_trace(*arguments)


def log_terms(trace: dict[str, Any]) -> dict[str, Array]:
    """The log density of each site and factor. Unlike NumPyro's own sum, it is always −∞ outside a support."""
    terms = {}
    for name, site in trace.items():
        if site["type"] == "sample":
            value = site["fn"].log_prob(site["value"]) * (1.0 if site["scale"] is None else site["scale"])
            inside = True if isinstance(site["fn"], dist.Unit) else jnp.all(site["fn"].support(site["value"]))
            terms[name] = jnp.where(inside, value, -jnp.inf)
    return terms
