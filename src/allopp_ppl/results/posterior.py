"""A stored run, with its draws pooled over the chains."""

import json
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Int

from allopp_ppl.results.inference_data import BY_SEGMENT, data_of
from allopp_ppl.runs import format_1
from allopp_ppl.runs.convergence import MAIN, Evidence, ess_and_r_hat
from allopp_ppl.trees.clades import tips_below
from allopp_ppl.trees.network import Network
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
        self.settings: dict[str, Any] = format_1.with_released_model(self.record["settings"])
        self.data = data_of(idata, self.record)
        self.species = species_order(self.data.subgenomes)
        self.taxa = Taxa(
            tuple(self.data.subgenomes[name] for name in self.species),
            self.record["max_hybridizations"],
            self.settings["root"] == "free",
        )
        self.tips = tip_names(self.species, self.taxa.subgenomes)
        self.species_of_tips = [self.species[index] for index in self.taxa.species_of_tip]
        self.groups = {name: group.to_dataset() for name, group in idata.children.items()}
        self.shape = self.groups["posterior"]["eta"].shape
        if "up" not in (trees := self.groups["trees"]):
            old = {name: trees.get(name, trees["height"] * np.nan).values for name in format_1.BY_NODE}
            new = format_1.segments_from_twins(self.taxa, old)
            self.groups["trees"] = trees.assign(
                {name: (("chain", "draw", "segment"), new[name]) for name in BY_SEGMENT}
            )
        self.parent, self.height = self.trees("parent"), self.trees("height")
        self.up, self.lineage, self.segment_height = map(self.trees, BY_SEGMENT[:3])
        self.sequence_start = np.cumsum([0, *(len(locus.samples) for locus in self.data.loci)])

    def trees(self, name: str) -> np.ndarray:
        values = self.groups["trees"][name].values
        return values.reshape(-1, *values.shape[2:])

    @cached_property
    def below(self) -> Bool[np.ndarray, "draw node tip"]:
        return tips_below(self.parent)

    @cached_property
    def crossings(self) -> Int[np.ndarray, "draw node"]:
        """The hybridizations on the branch above each node of the MUL-tree."""
        count, at = np.zeros(self.parent.shape, int), self.up[:, : self.taxa.nodes]
        while (is_leg := at >= self.taxa.nodes).any():
            count, at = count + is_leg, np.where(is_leg, np.take_along_axis(self.up, at, 1), at)
        return count

    @cached_property
    def unit(self) -> Float[np.ndarray, " draw"]:
        """What heights are multiplied by where they are shown: with many loci, the mean clock rate."""
        rates = self.groups["posterior"]["rate"].values
        return rates.mean(2).ravel() if self.is_averaged else np.ones(len(self.parent))

    @property
    def is_averaged(self) -> bool:
        return bool(self.record.get("height_unit") == "average locus")

    def network(self, draw: int) -> Network:
        tips = self.groups["posterior"]["theta_tip"].values[np.unravel_index(draw, self.shape)]
        tips = tips[self.taxa.species_of_tip] if self.taxa.is_network else tips
        return Network(
            self.up[draw], self.lineage[draw], self.segment_height[draw], self.trees("segment_theta")[draw], tips
        )

    def origin(self, tip: int) -> Int[np.ndarray, " draw"]:
        """The lineage above a polyploid that ends in its latest hybridization."""
        every = np.arange(len(self.up))
        return self.lineage[every, (self.below[:, :, tip] & (self.crossings > 0)).argmax(1)]

    def evidence(self) -> Evidence:
        group, trees = self.groups["posterior"], self.groups["trees"]
        series = {name: group[name].values for name in MAIN if name in group}
        for name in ("origin_height", "earlier_origin_height") if self.taxa.max_hybridizations > 1 else ():
            for column in group[name].transpose(group[name].dims[2], ...) if name in group else ():
                series[f"the origin of {column[group[name].dims[2]].item()}"] = column.values
        arrays = {name: trees[name].values for name in ("parent", "height", "up")}
        return Evidence(self.taxa, series, arrays, "scenarios" not in self.settings["priors"])

    def polyploids(self) -> dict[str, Int[np.ndarray, " subgenome"]]:
        """The tips of each polyploid species."""
        ranges = zip(self.species, self.taxa.first_tip, self.taxa.subgenomes, strict=True)
        return {name: first + np.arange(count) for name, first, count in ranges if count > 1}

    def chance(self, holds: Bool[np.ndarray, " draw"], with_error: bool = True) -> dict[str, float]:
        """A probability, and its Monte Carlo standard error."""
        share = float(holds.mean())
        ess = ess_and_r_hat(holds.reshape(self.shape))[0] if with_error else holds.size
        return {"probability": share, "mcse": float(np.sqrt(share * (1 - share) / max(ess, 1.0)))}
