"""A stored run, with its draws pooled over the chains."""

import json
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Bool, Int

from allopp_ppl.results.inference_data import data_of
from allopp_ppl.results.subgenomes import subtree_roots
from allopp_ppl.runs.convergence import ess_and_r_hat
from allopp_ppl.trees.clades import tips_below
from allopp_ppl.trees.newick import tip_names
from allopp_ppl.trees.taxa import Taxa, species_order


def hpd(values: np.ndarray, mass: float = 0.95) -> tuple[float, float]:
    """The shortest interval that holds `mass` of the values."""
    ordered = np.sort(values, axis=None)
    span = min(int(mass * len(ordered)), len(ordered) - 1)
    start = (ordered[span:] - ordered[: len(ordered) - span]).argmin()
    return float(ordered[start]), float(ordered[start + span])


class Posterior:
    def __init__(self, idata: xr.DataTree) -> None:
        self.idata = idata
        self.record: dict[str, Any] = json.loads(idata.attrs["run"])
        self.settings: dict[str, Any] = self.record["settings"]
        self.data = data_of(idata, self.record)
        self.species = species_order(self.data.species)
        self.taxa = Taxa(
            tuple(self.data.species[name] // 2 for name in self.species), self.record["max_hybridizations"]
        )
        self.tips = tip_names(self.species, self.taxa.subgenomes)
        self.species_of_tips = [self.species[index] for index in self.taxa.species_of_tip]
        self.groups = {name: group.to_dataset() for name, group in idata.children.items()}
        self.shape = self.groups["posterior"]["eta"].shape
        self.parent, self.twin, self.height, self.hybrid_height = map(
            self.trees, ("parent", "twin", "height", "hybrid_height")
        )
        self.sequence_start = np.cumsum([0, *(len(locus.samples) for locus in self.data.loci)])

    def trees(self, name: str) -> np.ndarray:
        values = self.groups["trees"][name].values
        return values.reshape(-1, *values.shape[2:])

    @cached_property
    def below(self) -> Bool[np.ndarray, "draw node tip"]:
        return tips_below(self.parent)

    @cached_property
    def subtree_root(self) -> Int[np.ndarray, "draw node"]:
        return subtree_roots(self.parent, self.twin)

    @cached_property
    def is_leg(self) -> Bool[np.ndarray, "draw node"]:
        node = np.arange(self.taxa.nodes)
        return (self.subtree_root == node) & (self.twin != node)

    def polyploids(self) -> dict[str, Int[np.ndarray, " subgenome"]]:
        """The tips of each polyploid species."""
        ranges = zip(self.species, self.taxa.first_tip, self.taxa.subgenomes, strict=True)
        return {name: first + np.arange(count) for name, first, count in ranges if count > 1}

    def chance(self, holds: Bool[np.ndarray, " draw"], with_error: bool = True) -> dict[str, float]:
        """A probability, and its Monte Carlo standard error."""
        share = float(holds.mean())
        ess = ess_and_r_hat(holds.reshape(self.shape))[0] if with_error else holds.size
        return {"probability": share, "mcse": float(np.sqrt(share * (1 - share) / max(ess, 1.0)))}
