"""The model for a data set, and its description."""

from typing import Any

from allopp_ppl.configuration.specification import StatedPriors, choose_spec
from allopp_ppl.data.dataset import Dataset
from allopp_ppl.model.joint import Model
from allopp_ppl.model.network_counts import number_prior
from allopp_ppl.model.priors import Priors
from allopp_ppl.settings import Settings
from allopp_ppl.spec import STRAY_SITES
from allopp_ppl.trees.taxa import species_order


def choose_model(data: Dataset, settings: Settings, priors: Priors) -> Model:
    spec = choose_spec(data, settings, StatedPriors(priors.preset, priors.scenarios, priors.hybridizations))
    return Model(spec, priors, tuple(species_order(data.subgenomes)))


def describe_model(model: Model, data: Dataset) -> dict[str, Any]:
    """The model as results record it."""
    spec = model.spec
    network = model.spec.taxa.is_network
    by_locus = {locus.name: str(each) for locus, each in zip(data.loci, spec.loci, strict=True)}
    described = {
        "model": "net" if network else "mul",
        "network_prior": spec.species_prior if network else None,
        "hybridizations": "infer" if spec.infer_hybridizations else spec.taxa.max_hybridizations or None,
        "root": ("free" if spec.taxa.free_root else "diploids") if network else None,
        "strays": "on" if spec.strays else "off",
        "substitution": str(spec.loci[0]) if len(set(spec.loci)) == 1 else by_locus,
        "reference_locus": data.loci[spec.reference].name,
        "alleles": spec.alleles,
        "priors": {
            name: text for name, text in model.priors.describe().items() if spec.strays or name not in STRAY_SITES
        },
    }
    if spec.infer_hybridizations:
        described["hybridizations_prior"] = (
            number_prior(spec.taxa, model.priors.number_of_hybridizations).round(12).tolist()
        )
    return described


def model_in_words(described: dict[str, Any]) -> str:
    number = described["hybridizations"]
    substitution = described["substitution"]
    count = (
        "the number of hybridizations inferred" if number == "infer" else f"{number} hybridization{'s' * (number != 1)}"
    )
    species = (
        f"AlloppNET with {count} and the {described['network_prior']} prior; root {described.get('root', 'diploids')}"
        if number
        else "AlloppMUL with the Yule prior"
    )
    sequences = substitution if isinstance(substitution, str) else "a substitution model for each locus"
    return f"{species}; strays {described.get('strays', 'off')}; {sequences}; reference locus {described['reference_locus']}"
