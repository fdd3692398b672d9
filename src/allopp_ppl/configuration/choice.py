"""Choose the model for a data set, and refuse settings that cannot go together."""

import re
from dataclasses import replace
from typing import Any

from allopp_ppl.data.dataset import Dataset
from allopp_ppl.data.formats.text import suggestion
from allopp_ppl.errors import InputError
from allopp_ppl.execution import Execution
from allopp_ppl.model.joint import Model
from allopp_ppl.model.network_counts import number_prior
from allopp_ppl.model.priors import Priors
from allopp_ppl.model.spec import LocusModel, ModelSpec, parse_locus_model
from allopp_ppl.settings import Settings
from allopp_ppl.trees.taxa import Taxa, species_order

MOST_TIPS = 400

GLIDING_LOCI = 20


def _locus_index(data: Dataset, name: str, flag: str) -> int:
    names = [locus.name for locus in data.loci]
    if name not in names:
        raise InputError(
            f"{flag}: there is no locus {name!r}.{suggestion(name, names)} The loci are {', '.join(names[:20])}."
        )
    return names.index(name)


def _locus_models(data: Dataset, settings: Settings) -> tuple[LocusModel, ...]:
    base = LocusModel("hky", max(settings.gamma_categories, 1), settings.invariant_sites, settings.clock)
    models = [parse_locus_model(settings.substitution, base)] * len(data.loci)
    for name, text in (settings.locus_models or {}).items():
        models[_locus_index(data, name, "--locus-model")] = parse_locus_model(text, LocusModel(clock=settings.clock))
    return tuple(models)


def _network(data: Dataset, settings: Settings, priors: Priors) -> tuple[str, int, bool]:
    """The prior, the most hybridizations, and whether their number is inferred."""
    ploidies = list(data.species.values())
    diploids, tetraploids = ploidies.count(2), ploidies.count(4)
    if higher := [name for name, ploidy in data.species.items() if ploidy > 4]:
        raise InputError(
            f"AlloppNET takes diploids and tetraploids only, but {higher[0]!r} has ploidy {data.species[higher[0]]}. Give --model mul."
        )
    if diploids < 2 or not tetraploids:
        raise InputError(
            f"AlloppNET needs at least two diploid species and a tetraploid; the data have {diploids} and {tetraploids}. "
            "Check the samples table, or give --model mul."
        )
    asked, stated = settings.hybridizations, priors.hybridizations
    if asked is None:
        asked = "infer" if diploids > 2 or stated is not None else 1
    is_papers_case = diploids == 2 and asked == 1
    prior = settings.network_prior or ("birth-death" if is_papers_case else "events")
    if prior == "birth-death" and not is_papers_case:
        raise InputError(
            "The birth-death prior holds for two diploids and one hybridization only. Give --network-prior events."
        )
    if priors.scenarios is not None and not is_papers_case:
        raise InputError(
            "Scenarios A, B and C exist for two diploids and one hybridization only. Leave that prior out."
        )
    if asked != "infer" and stated is not None:
        raise InputError("The priors state the chances of each number of hybridizations. Give --hybridizations infer.")
    most = int(asked) if asked != "infer" else tetraploids if stated is None else len(stated)
    if most > tetraploids:
        raise InputError(
            f"{most} hybridizations need as many tetraploid species, and the data have {tetraploids}. Allow fewer."
        )
    if stated is not None and re.search("10+1", "".join("01"[chance > 0] for chance in stated)):
        raise InputError(
            "The prior on hybridizations has a zero between two possible numbers, which no chain can cross. Make it small instead."
        )
    return prior, most, asked == "infer"


def choose_model(data: Dataset, settings: Settings, priors: Priors) -> Model:
    species = tuple(species_order(data.species))
    taxa = Taxa(tuple(data.species[name] // 2 for name in species), 0)
    if not 2 <= taxa.tips <= MOST_TIPS:
        raise InputError(f"The species have {taxa.tips} subgenomes in all. An analysis needs from 2 to {MOST_TIPS}.")
    if settings.model == "net":
        prior, most, infer = _network(data, settings, priors)
    elif settings.network_prior or settings.hybridizations or priors.scenarios or priors.hybridizations:
        raise InputError(
            "AlloppMUL has no hybridizations, scenarios or network prior. Leave those out, or give --model net."
        )
    else:
        prior, most, infer = "yule", 0, False
    reference = _locus_index(data, settings.reference_locus or data.loci[0].name, "--reference-locus")
    spec = ModelSpec(
        replace(taxa, max_hybridizations=most), prior, infer, _locus_models(data, settings), reference, data.alleles
    )
    return Model(spec, priors, species, Execution(glides=len(spec.loci) >= GLIDING_LOCI))


def describe_model(model: Model, data: Dataset) -> dict[str, Any]:
    """The model as results record it."""
    spec, network = model.spec, model.spec.taxa.is_network
    by_locus = {locus.name: str(each) for locus, each in zip(data.loci, spec.loci, strict=True)}
    described = {
        "model": "net" if network else "mul",
        "network_prior": spec.species_prior if network else None,
        "hybridizations": "infer" if spec.infer_hybridizations else spec.taxa.max_hybridizations or None,
        "substitution": str(spec.loci[0]) if len(set(spec.loci)) == 1 else by_locus,
        "reference_locus": data.loci[spec.reference].name,
        "alleles": spec.alleles,
        "priors": model.priors.describe(),
    }
    if spec.infer_hybridizations:
        described["hybridizations_prior"] = (
            number_prior(spec.taxa, model.priors.number_of_hybridizations).round(12).tolist()
        )
    return described


def model_in_words(described: dict[str, Any]) -> str:
    number, substitution = described["hybridizations"], described["substitution"]
    count = (
        "the number of hybridizations inferred" if number == "infer" else f"{number} hybridization{'s' * (number != 1)}"
    )
    species = (
        f"AlloppNET with {count} and the {described['network_prior']} prior"
        if number
        else "AlloppMUL with the Yule prior"
    )
    sequences = substitution if isinstance(substitution, str) else "a substitution model for each locus"
    return f"{species}; {sequences}; reference locus {described['reference_locus']}"
