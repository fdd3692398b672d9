"""Choose the model's structure for a data set, and refuse settings that cannot go together. Nothing here imports JAX."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from allopp_ppl.claims.hypotheses import parse_hypothesis
from allopp_ppl.configuration.constraints import constrained
from allopp_ppl.data import limits
from allopp_ppl.data.dataset import CONSENSUS, MOSAIC, Dataset
from allopp_ppl.data.formats.text import suggestion
from allopp_ppl.dating import check_species
from allopp_ppl.errors import InputError
from allopp_ppl.model.network_counts import count_networks
from allopp_ppl.settings import Settings
from allopp_ppl.spec import LocusModel, ModelSpec, parse_locus_model
from allopp_ppl.thresholds import FLOW_LOCI, INFERRED_FLOWS, LINEAGE_RATE_LOCI, MOST_FLOWS, STRAY_LOCI
from allopp_ppl.trees.taxa import Taxa, species_order


class StatedPriors(NamedTuple):
    """The fields of `Priors` that bear on the structure."""

    preset: str = "default"
    scenarios: Sequence[float] | None = None
    hybridizations: Sequence[float] | None = None
    flows: Sequence[float] | None = None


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


def _has_gap(chances: Sequence[float]) -> bool:
    return bool(re.search("10+1", "".join("01"[chance > 0] for chance in chances)))


def _network(taxa: Taxa, settings: Settings, priors: StatedPriors, counts_origins: bool) -> tuple[Taxa, str, bool]:
    """The taxa with their root and the most hybridizations, the prior, and whether that number is inferred."""
    if not taxa.polyploids:
        raise InputError(
            "AlloppNET needs a polyploid, and the data have none. Check the samples table, or give --model mul."
        )

    # The defaults are the paper's for the paper's taxa, and the most general otherwise.
    has_papers_taxa = taxa.diploids == 2 and max(taxa.subgenomes) == 2
    is_papers_root = (has_papers_taxa or priors.preset == "beast") and not taxa.outgroups
    root = settings.root or ("diploids" if is_papers_root else "free")
    if root == "diploids" and taxa.outgroups and len(taxa.outgroups) == taxa.diploids:
        raise InputError(
            "--root diploids needs a diploid in the ingroup, and every one is an outgroup. Give --root free."
        )
    if root == "diploids" and taxa.diploids < 2:
        raise InputError(
            f"A root with a diploid on both sides needs two diploid species, and the data have {taxa.diploids}. Give --root free."
        )
    taxa = replace(taxa, free_root=root == "free")
    asked = settings.hybridizations
    stated = priors.hybridizations
    possible = list(count_networks(taxa))
    if asked is None:
        asked = 1 if has_papers_taxa and stated is None and not counts_origins else "infer"
    is_papers_case = has_papers_taxa and asked == 1 and root == "diploids"
    prior = settings.network_prior or ("birth-death" if is_papers_case else "events")

    # Refuse what the taxa cannot have, and what contradicts the priors.
    papers_case = "two diploids, tetraploids of one hybridization and --root diploids"
    if prior == "birth-death" and not is_papers_case:
        raise InputError(f"The birth-death prior holds only for {papers_case}. Give --network-prior events.")
    if priors.scenarios is not None and not is_papers_case:
        raise InputError(f"Scenarios A, B and C exist only for {papers_case}. Leave that prior out.")
    if taxa.outgroups and priors.scenarios is not None and not any(priors.scenarios[1:]):
        raise InputError("The prior allows only scenario A, in which a leg joins the outgroup. Drop one of the two.")
    if asked != "infer" and stated is not None:
        raise InputError("The priors state the chances of each number of hybridizations. Give --hybridizations infer.")
    if asked != "infer" and asked not in possible:
        raise InputError(f"--hybridizations is {asked}. {_possible(possible)} Give such a number, or infer.")
    if wrong := [number for number, chance in enumerate(stated or (), 1) if chance and number not in possible]:
        raise InputError(
            f"The prior gives a chance to {wrong[0]} as the number of hybridizations. {_possible(possible)}"
        )
    if stated is not None and _has_gap(stated):
        raise InputError(
            "The prior on hybridizations has a zero between two possible numbers, which no chain can cross. Make it small instead."
        )
    most = int(asked) if asked != "infer" else possible[-1] if stated is None else len(stated)
    return replace(taxa, max_hybridizations=most), prior, asked == "infer"


def _flows(loci: int, settings: Settings, priors: StatedPriors, is_tested: bool) -> tuple[int, bool]:
    """The most that there may be, and whether their number is inferred."""
    by_default = loci >= FLOW_LOCI and settings.model == "net" and priors.preset != "beast"
    asked = settings.gene_flow
    if asked is None:
        asked = "infer" if by_default or is_tested or priors.flows else "off"
    if asked != "infer" and priors.flows:
        raise InputError("The priors state the chances of each number of flows. Give --gene-flow infer.")
    if asked != "infer":
        if is_tested and asked in ("off", 0):
            raise InputError("A hypothesis states a flow, and the model has none. Give --gene-flow infer.")
        return 0 if asked == "off" else int(asked), False
    if priors.flows and (len(priors.flows) > MOST_FLOWS + 1 or _has_gap(priors.flows)):
        raise InputError(f"The prior on flows must end by {MOST_FLOWS}, and have no zero between two possible numbers.")
    most = len(priors.flows) - 1 if priors.flows else INFERRED_FLOWS
    return most, most > 0 and (not priors.flows or any(priors.flows[:-1]))


def choose_spec(data: Dataset, settings: Settings, priors: StatedPriors) -> ModelSpec:
    taxa = Taxa(tuple(data.subgenomes[name] for name in species_order(data.subgenomes)), 0)
    limits.check_subgenomes(taxa.tips)
    by_default = len(data.loci) >= LINEAGE_RATE_LOCI and priors.preset != "beast"
    taxa = replace(taxa, lineage_rates=settings.lineage_rates == "on" if settings.lineage_rates else by_default)
    taxa = constrained(taxa, species_order(data.subgenomes), settings)
    of_networks = settings.network_prior, settings.hybridizations, priors.scenarios, priors.hybridizations
    if settings.model == "net":
        taxa, prior, infer = _network(taxa, settings, priors, bool(data.split))
    elif data.plastid:
        raise InputError("--plastid names the mother at each hybridization, and AlloppMUL has none. Give --model net.")
    elif any(of_networks) or settings.root == "diploids":
        raise InputError(
            "AlloppMUL has no hybridizations, scenarios, network prior or rule for the root. Leave those out, or give --model net."
        )
    else:
        prior = "yule"
        infer = False
    check_species(settings.stated_ages, data.subgenomes, taxa.is_network)
    hypotheses = [parse_hypothesis(text, data.subgenomes, taxa.is_network) for text in settings.hypotheses]
    first_tip = dict(zip(species_order(data.subgenomes), taxa.first_tip.tolist(), strict=True))
    stated = tuple((first_tip[each.flow[0][0]], first_tip[each.flow[1][0]]) for each in hypotheses if each.flow)
    flows, infer_flows = _flows(len(data.loci), settings, priors, bool(stated))
    reference = _locus_index(data, settings.reference_locus or data.loci[0].name, "--reference-locus")
    strays = settings.strays == "on" if settings.strays else len(data.loci) >= STRAY_LOCI
    readings = list(data.unphased.values())
    mosaics, consensuses = map(readings.count, (MOSAIC, CONSENSUS))
    return ModelSpec(
        taxa,
        prior,
        infer,
        _locus_models(data, settings),
        reference,
        data.alleles,
        strays,
        mosaics,
        consensuses,
        flows,
        infer_flows,
        stated,
    )
