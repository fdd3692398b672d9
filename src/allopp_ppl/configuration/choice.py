"""The model for a data set, and its description."""

from typing import Any

from allopp_ppl.configuration.specification import StatedPriors, choose_spec
from allopp_ppl.data.dataset import PHASED, Dataset
from allopp_ppl.errors import listing
from allopp_ppl.model.flows import flow_number_prior
from allopp_ppl.model.joint import Model
from allopp_ppl.model.network_counts import number_prior
from allopp_ppl.model.priors import Priors
from allopp_ppl.settings import Settings
from allopp_ppl.spec import STRAY_SITES
from allopp_ppl.trees.constraints import named
from allopp_ppl.trees.taxa import species_order


def choose_model(data: Dataset, settings: Settings, priors: Priors) -> Model:
    spec = choose_spec(
        data, settings, StatedPriors(priors.preset, priors.scenarios, priors.hybridizations, priors.flows)
    )
    return Model(spec, priors, tuple(species_order(data.subgenomes)))


def describe_model(model: Model, data: Dataset) -> dict[str, Any]:
    """The model as results record it."""
    spec = model.spec
    network = model.spec.taxa.is_network
    by_locus = {locus.name: str(each) for locus, each in zip(data.loci, spec.loci, strict=True)}
    unused = [*STRAY_SITES * (not spec.strays), *["lineage_sd"] * (not spec.taxa.lineage_rates)]
    unused += (
        ["switch_rate"] * (not spec.mosaics)
        + ["missed_rate"] * (not spec.consensuses)
        + ["flow_share"] * (not spec.flows)
    )
    described = {
        "model": "net" if network else "mul",
        "network_prior": spec.species_prior if network else None,
        "hybridizations": "infer" if spec.infer_hybridizations else spec.taxa.max_hybridizations or None,
        "root": ("free" if spec.taxa.free_root else "diploids") if network else None,
        "strays": "on" if spec.strays else "off",
        "lineage_rates": "on" if spec.taxa.lineage_rates else "off",
        "gene_flow": "infer" if spec.infer_flows else spec.flows or "off",
        "reads": " and ".join(sorted(set(data.readings.values()))) or PHASED,
        "unphased": [[*who, reading] for who, reading in data.readings.items()],
        "outgroup": [model.species[index] for index in spec.taxa.outgroups],
        "splits": [named(split, model.species) for split in spec.taxa.splits],
        "substitution": str(spec.loci[0]) if len(set(spec.loci)) == 1 else by_locus,
        "reference_locus": data.loci[spec.reference].name,
        "alleles": spec.alleles,
        "priors": {name: text for name, text in model.priors.describe().items() if name not in unused},
    }
    if spec.infer_hybridizations:
        described["hybridizations_prior"] = (
            number_prior(spec.taxa, model.priors.number_of_hybridizations).round(12).tolist()
        )
    if spec.flows:
        described["flows_prior"] = flow_number_prior(spec, model.priors).round(12).tolist()
    return described


def _reads_in_words(unphased: list[list[str]]) -> str:
    names: dict[str, list[str]] = {}
    for _, individual, reading in unphased:
        names.setdefault(reading, []).append(individual)
    return "reads " + (" and ".join(f"{reading} for {listing(own, 4)}" for reading, own in names.items()) or PHASED)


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
    outgroup = described.get("outgroup")
    splits = len(described.get("splits", ()))
    parts = [
        species,
        *([f"outgroup {listing(outgroup, 8)}"] if outgroup else []),
        *[f"{splits} split{'s' * (splits > 1)} of the diploids fixed"] * (splits > 0),
        f"strays {described.get('strays', 'off')}",
        f"lineage rates {described.get('lineage_rates', 'off')}",
        f"gene flow {described.get('gene_flow', 'off')}",
        _reads_in_words(described.get("unphased", [])),
        sequences,
        f"reference locus {described['reference_locus']}",
    ]
    return "; ".join(parts)
