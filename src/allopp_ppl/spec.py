"""Everything about a model that is fixed when it is compiled. Nothing here imports JAX."""

import re
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Int

from allopp_ppl.errors import InputError
from allopp_ppl.trees.taxa import Taxa

SUBSTITUTION_MODELS = ("jc", "k80", "hky", "tn93", "gtr")
CLOCKS = ("strict", "relaxed")


@dataclass(frozen=True)
class LocusModel:
    substitution: str = "hky"
    gamma_categories: int = 1
    invariant_sites: bool = False
    clock: str = "strict"

    def has(self, site: str) -> bool:
        return {
            "kappa": self.substitution in ("k80", "hky", "tn93"),
            "kappa_pyrimidine": self.substitution == "tn93",
            "exchangeabilities": self.substitution == "gtr",
            "frequencies": self.substitution in ("hky", "tn93", "gtr"),
            "gamma_shape": self.gamma_categories > 1,
            "invariant_share": self.invariant_sites,
            "clock_sd": self.clock == "relaxed",
        }[site]

    def __str__(self) -> str:
        gamma = f"+G{self.gamma_categories}" if self.gamma_categories > 1 else ""
        return f"{self.substitution.upper()}{gamma}{'+I' * self.invariant_sites}, {self.clock} clock"


def parse_locus_model(text: str, model: LocusModel) -> LocusModel:
    """Apply a description such as "gtr+g4+i+relaxed" to `model`."""
    for part in str(text).lower().split("+"):
        if part in SUBSTITUTION_MODELS:
            model = replace(model, substitution=part)
        elif part in CLOCKS:
            model = replace(model, clock=part)
        elif part == "i":
            model = replace(model, invariant_sites=True)
        elif re.fullmatch("g([2-9]|1[0-6])?", part):
            model = replace(model, gamma_categories=int(part[1:] or 4))
        else:
            raise InputError(
                f"The model {text!r} is not understood. Choose from {', '.join(SUBSTITUTION_MODELS)}, and add +g4, +i or "
                "+relaxed as needed."
            )
    return model


HEIGHTS_AND_THETAS = ("node_height", "hybrid_height", "theta_tip", "theta_rootward", "theta_hybrid")
HISTORY_SITES = (*HEIGHTS_AND_THETAS, "lineage_rate")
STRAY_SITES = ("same_subgenome_rate", "other_species_rate", "paralogue_rate")
FLOW_SITES = ("flow_ends", "flow_height", "flow_share")
READ_SITES = ("switch_rate", "missed_rate")
LOCUS_SITES = (
    "rate",
    "kappa",
    "kappa_pyrimidine",
    "exchangeabilities",
    "frequencies",
    "gamma_shape",
    "invariant_share",
    "clock_sd",
)


@dataclass(frozen=True)
class ModelSpec:
    taxa: Taxa
    species_prior: str  # birth-death, events or yule
    infer_hybridizations: bool
    loci: tuple[LocusModel, ...]
    reference: int
    alleles: bool = False
    strays: bool = False
    mosaics: int = 0  # individuals
    consensuses: int = 0
    flows: int = 0  # the most
    infer_flows: bool = False  # their number
    stated_flows: tuple[tuple[int, int], ...] = ()  # tips below a donor and a receiver, at which births are aimed

    @property
    def is_unphased(self) -> bool:
        return self.mosaics + self.consensuses > 0

    def loci_with(self, site: str) -> Int[np.ndarray, " locus"]:
        """The loci at which one of `LOCUS_SITES` is free."""
        if site == "rate":
            return np.delete(np.arange(len(self.loci)), self.reference)
        return np.flatnonzero([locus.has(site) for locus in self.loci])

    def uses(self, site: str) -> bool:
        return len(self.loci_with(site)) > 0

    @property
    def number_varies(self) -> bool:
        """That of the hybridizations."""
        return self.infer_hybridizations and self.taxa.max_hybridizations > 1
