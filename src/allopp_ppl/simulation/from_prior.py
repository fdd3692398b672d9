"""Draw a species history and every locus's parameters from a model's prior."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from numpyro import handlers

from allopp_ppl.configuration.choice import choose_model
from allopp_ppl.configuration.priors_file import resolve_priors
from allopp_ppl.data.dataset import Dataset, Locus
from allopp_ppl.errors import InputError
from allopp_ppl.model import prior_draws
from allopp_ppl.model.flow_draws import draw_flow
from allopp_ppl.model.flows import flow_number_prior
from allopp_ppl.model.joint import PRIOR_OF_SITE, Model
from allopp_ppl.model.network_counts import number_prior
from allopp_ppl.model.priors import Priors
from allopp_ppl.settings import Settings
from allopp_ppl.simulation.history import TrueHistory
from allopp_ppl.simulation.sequences import Evolution, transitions_by
from allopp_ppl.spec import LOCUS_SITES, STRAY_SITES, LocusModel
from allopp_ppl.trees.network import Network


def named_species(ploidies: Sequence[int]) -> dict[str, int]:
    """Diploids are named a, b, ... and polyploids z, y, ...; or, if the letters run out, d001, ... and p001, ..."""
    diploids = list(ploidies).count(2)
    if len(ploidies) > 26:
        return {f"{'d' if ploidy == 2 else 'p'}{k:03}": ploidy for k, ploidy in enumerate(sorted(ploidies), 1)}
    return {chr(97 + k if k < diploids else 122 + diploids - k): ploidy for k, ploidy in enumerate(sorted(ploidies))}


def prior_model(
    ploidies: Sequence[int], loci: int, substitution: str, priors: Priors | str | None, settings: dict[str, Any]
) -> Model:
    if len(ploidies) > 200 or any(ploidy not in range(2, 17) for ploidy in ploidies):
        raise InputError(f"--ploidies is {list(ploidies)}. Give up to 200 numbers from 2 to 16.")
    outline = Dataset(named_species(ploidies), tuple(Locus(f"{k:09}", (), ()) for k in range(loci)))
    settings = {"substitution": substitution, "lineage_rates": "off", "gene_flow": "off", **settings}
    return choose_model(outline, Settings(**settings), resolve_priors(priors))


def evolution_from(model: LocusModel, values: Mapping[str, Any]) -> Evolution:
    """From the values of those of the model's sites that the locus has."""
    exchanges = values.get(
        "exchangeabilities", transitions_by(values.get("kappa", 1.0), values.get("kappa_pyrimidine"))
    )
    return Evolution(
        rate=float(values.get("rate", 1.0)),
        exchangeabilities=tuple(map(float, exchanges)),
        frequencies=tuple(map(float, values.get("frequencies", [0.25] * 4))),
        gamma_categories=model.gamma_categories,
        **{name: float(values[name]) for name in ("gamma_shape", "invariant_share", "clock_sd") if name in values},
    )


def _network(rng: np.random.Generator, model: Model, rate: float) -> Network:
    spec = model.spec
    priors = model.priors
    taxa = model.spec.taxa
    number = taxa.max_hybridizations
    if spec.infer_hybridizations:
        number = 1 + int(rng.choice(number, p=number_prior(taxa, priors.number_of_hybridizations)))
    return prior_draws.constrained_history(rng, taxa, spec.species_prior, rate, number, priors.scenarios)


def draw_from_prior(rng: np.random.Generator, model: Model) -> tuple[TrueHistory, list[Evolution], dict[str, Any]]:
    spec = model.spec
    priors = model.priors
    if priors.extra is not None or (priors.scenarios is not None and spec.species_prior == "events"):
        raise InputError(
            "Calibrations, extra factors and scenarios under the events prior cannot be simulated. Leave them out."
        )
    in_force: dict[str, Any] = {}

    def sample(field: str, *shape: int) -> np.ndarray:
        if field not in in_force:
            in_force[field] = handlers.seed(priors.distribution, int(rng.integers(2**31)))(field)
        return np.asarray(in_force[field].sample(jax.random.key(rng.integers(2**62)), shape))

    with jax.enable_x64(True):
        eta = float(sample("eta"))
        rate = float(sample("lambda_"))
        strays = {name: float(sample(name)) for name in STRAY_SITES if spec.strays}
        spread = {"lineage_sd": float(sample("lineage_sd"))} if spec.taxa.lineage_rates else {}
        reading = {"switch_rate": sample("switch_rate", spec.mosaics)} if spec.mosaics else {}
        reading |= {"missed_rate": sample("missed_rate")} if spec.consensuses else {}
        shares = sample("flow_share", spec.flows) if spec.flows else ()
        at_loci = {
            name: dict(
                zip(spec.loci_with(name), sample(PRIOR_OF_SITE.get(name, name), len(spec.loci_with(name))), strict=True)
            )
            for name in filter(spec.uses, LOCUS_SITES)
        }
    history = TrueHistory(list(model.species), spec.taxa, _network(rng, model, rate))
    thetas = prior_draws.draw_thetas(
        rng, history.network, eta, (priors.tip_shape, priors.rootward_shape, priors.hybrid_shape)
    )
    if spread:
        prior_draws.draw_rates(rng, history.network, spread["lineage_sd"])
    if spec.flows:
        count = rng.choice(spec.flows + 1, p=flow_number_prior(spec, priors))
        history.network.flows = tuple(draw_flow(rng, history.network, min(x, 1 - x)) for x in shares[:count])
    evolutions = [
        evolution_from(locus, {name: values[index] for name, values in at_loci.items() if index in values})
        for index, locus in enumerate(spec.loci)
    ]
    return (
        history,
        evolutions,
        {"eta": eta, "lambda": rate, "zeta": float(np.log(thetas).mean()), **strays, **spread, **reading},
    )
