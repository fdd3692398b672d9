"""Choose the model for a data set, and refuse settings that cannot go together."""

import re
from dataclasses import replace
from typing import Any

from allopp_ppl.data import limits
from allopp_ppl.data.dataset import Dataset
from allopp_ppl.data.formats.text import suggestion
from allopp_ppl.errors import InputError
from allopp_ppl.execution import Execution
from allopp_ppl.model.joint import Model
from allopp_ppl.model.network_counts import count_networks, number_prior
from allopp_ppl.model.priors import Priors
from allopp_ppl.model.spec import STRAY_SITES, LocusModel, ModelSpec, parse_locus_model
from allopp_ppl.settings import Settings
from allopp_ppl.trees.taxa import Taxa, species_order

GLIDING_LOCI = 20  # from so many, the glide repays its cost
STRAY_LOCI = 20  # from so many, strays are to be expected, and their rates can be learned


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


def _possible(numbers: list[int]) -> str:
    span = str(numbers[0]) if len(numbers) == 1 else f"from {numbers[0]} to {numbers[-1]}"
    return f"These ploidies allow {span} hybridization{'s' * (numbers[-1] > 1)}."


def _network(taxa: Taxa, settings: Settings, priors: Priors) -> tuple[Taxa, str, bool]:
    """The taxa with their root and the most hybridizations, the prior, and whether that number is inferred."""
    if not taxa.polyploids:
        raise InputError(
            "AlloppNET needs a polyploid, and the data have none. Check the samples table, or give --model mul."
        )
    has_papers_taxa = taxa.diploids == 2 and max(taxa.subgenomes) == 2
    root = settings.root or ("diploids" if has_papers_taxa or priors.preset == "beast" else "free")
    if root == "diploids" and taxa.diploids < 2:
        raise InputError(
            f"A root with a diploid on both sides needs two diploid species, and the data have {taxa.diploids}. Give --root free."
        )
    taxa = replace(taxa, free_root=root == "free")
    asked, stated, possible = settings.hybridizations, priors.hybridizations, list(count_networks(taxa))
    if asked is None:
        asked = 1 if has_papers_taxa and stated is None else "infer"
    is_papers_case = has_papers_taxa and asked == 1 and root == "diploids"
    prior = settings.network_prior or ("birth-death" if is_papers_case else "events")
    papers_case = "two diploids, tetraploids of one hybridization and --root diploids"
    if prior == "birth-death" and not is_papers_case:
        raise InputError(f"The birth-death prior holds only for {papers_case}. Give --network-prior events.")
    if priors.scenarios is not None and not is_papers_case:
        raise InputError(f"Scenarios A, B and C exist only for {papers_case}. Leave that prior out.")
    if asked != "infer" and stated is not None:
        raise InputError("The priors state the chances of each number of hybridizations. Give --hybridizations infer.")
    if asked != "infer" and asked not in possible:
        raise InputError(f"--hybridizations is {asked}. {_possible(possible)} Give such a number, or infer.")
    if wrong := [number for number, chance in enumerate(stated or (), 1) if chance and number not in possible]:
        raise InputError(
            f"The prior gives a chance to {wrong[0]} as the number of hybridizations. {_possible(possible)}"
        )
    if stated is not None and re.search("10+1", "".join("01"[chance > 0] for chance in stated)):
        raise InputError(
            "The prior on hybridizations has a zero between two possible numbers, which no chain can cross. Make it small instead."
        )
    most = int(asked) if asked != "infer" else possible[-1] if stated is None else len(stated)
    return replace(taxa, max_hybridizations=most), prior, asked == "infer"


def taxa_of(data: Dataset) -> tuple[tuple[str, ...], Taxa]:
    species = tuple(species_order(data.subgenomes))
    taxa = Taxa(tuple(data.subgenomes[name] for name in species), 0)
    limits.check_subgenomes(taxa.tips)
    return species, taxa


def choose_model(data: Dataset, settings: Settings, priors: Priors) -> Model:
    species, taxa = taxa_of(data)
    if settings.model == "net":
        taxa, prior, infer = _network(taxa, settings, priors)
    elif (
        settings.network_prior
        or settings.hybridizations
        or priors.scenarios
        or priors.hybridizations
        or settings.root == "diploids"
    ):
        raise InputError(
            "AlloppMUL has no hybridizations, scenarios, network prior or rule for the root. Leave those out, or give --model net."
        )
    else:
        prior, infer = "yule", False
    reference = _locus_index(data, settings.reference_locus or data.loci[0].name, "--reference-locus")
    strays = settings.strays == "on" if settings.strays else len(data.loci) >= STRAY_LOCI
    spec = ModelSpec(taxa, prior, infer, _locus_models(data, settings), reference, data.alleles, strays)
    return Model(spec, priors, species, Execution(glides=len(spec.loci) >= GLIDING_LOCI))


def describe_model(model: Model, data: Dataset) -> dict[str, Any]:
    """The model as results record it."""
    spec, network = model.spec, model.spec.taxa.is_network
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
    number, substitution = described["hybridizations"], described["substitution"]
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
