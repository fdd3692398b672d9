"""A stored run, with its draws pooled over the chains."""

import json
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Int

from allopp_ppl.claims.flows import FLOW_ARRAYS
from allopp_ppl.claims.histories import ARRAYS, Histories
from allopp_ppl.claims.precision import ess_and_r_hat
from allopp_ppl.results.inference_data import data_of
from allopp_ppl.results.subgenomes import BY_SEGMENT
from allopp_ppl.runs import format_1
from allopp_ppl.runs.convergence import MAIN, Evidence, stated_units
from allopp_ppl.trees.constraints import numbered
from allopp_ppl.trees.network import Flow, Network
from allopp_ppl.trees.newick import tip_names
from allopp_ppl.trees.taxa import Taxa, species_order


def hpd(values: np.ndarray, mass: float = 0.95) -> tuple[float, float]:
    """The shortest interval that holds `mass` of the values."""
    ordered = np.sort(values, axis=None)
    span = min(int(mass * len(ordered)), len(ordered) - 1)
    start = (ordered[span:] - ordered[: len(ordered) - span]).argmin()
    return float(ordered[start]), float(ordered[start + span])


def _with_calibration(record: dict[str, Any]) -> dict[str, Any]:
    """Earlier releases did not record whether extra factors were calibrations, and showed heights in another unit than theirs."""
    if "calibrated" not in record and "extra" in record["settings"]["priors"]:
        return record | {"calibrated": True, "height_unit": "reference locus"}
    return record


class Posterior(Histories):
    def __init__(self, idata: xr.DataTree) -> None:
        self.idata = idata
        self.record: dict[str, Any] = _with_calibration(json.loads(idata.attrs["run"]))
        self.settings: dict[str, Any] = format_1.with_released_model(self.record["settings"])
        self.data = data_of(idata, self.record)
        species = species_order(self.data.subgenomes)
        subgenomes = tuple(self.data.subgenomes[name] for name in species)
        taxa = Taxa(
            subgenomes,
            self.record["max_hybridizations"],
            self.settings["root"] == "free",
            self.settings["lineage_rates"] == "on",
            tuple(map(species.index, self.settings["outgroup"])),
            tuple(numbered(split, species) for split in self.settings["splits"]),
        )

        self.groups = {name: group.to_dataset() for name, group in idata.children.items()}
        if "up" not in (trees := self.groups["trees"]):
            old = {name: trees.get(name, trees["height"] * np.nan).values for name in format_1.BY_NODE}
            new = format_1.segments_from_twins(taxa, old)
            self.groups["trees"] = trees.assign(
                {name: (("chain", "draw", "segment"), new[name]) for name in BY_SEGMENT if name in new}
            )
        super().__init__(
            taxa,
            species,
            {
                name: own.values
                for name in (*ARRAYS, *FLOW_ARRAYS)
                if (own := self.groups["trees"].get(name)) is not None
            },
        )
        self.tips = tip_names(species, subgenomes)
        self.sequence_start = np.cumsum([0, *(len(locus.samples) for locus in self.data.loci)])

    def trees(self, name: str) -> np.ndarray:
        values = self.groups["trees"][name].values
        return values.reshape(-1, *values.shape[2:])

    def gene_trees(
        self, locus: int, draws: Any
    ) -> tuple[Int[np.ndarray, "draw coalescence 2"], Float[np.ndarray, "draw coalescence"]]:
        """The children and the heights without their padding: with n sequences, node n + j is coalescence j."""
        n = len(self.data.loci[locus].samples)
        children = self.trees("gene_children")[draws, locus]
        room = children.shape[1] + 1
        children = np.where(children >= room, children - room + n, children)
        return children[:, : n - 1], self.trees("gene_height")[draws, locus, : n - 1]

    @cached_property
    def mean_rate(self) -> Float[np.ndarray, " draw"]:
        """What a height at the reference locus is multiplied by at the average locus."""
        return self.groups["posterior"]["rate"].values.mean(2).ravel()

    @property
    def unit(self) -> Float[np.ndarray, " draw"]:
        """What heights are multiplied by where they are shown."""
        return self.mean_rate if self.is_averaged else np.ones(len(self.parent))

    @property
    def is_averaged(self) -> bool:
        return bool(self.record.get("height_unit") == "average locus")

    def network(self, draw: int) -> Network:
        tips = self.groups["posterior"]["theta_tip"].values[np.unravel_index(draw, self.shape)]
        tips = tips[self.taxa.species_of_tip] if self.taxa.is_network else tips
        theta = self.trees("segment_theta")[draw]
        rate = self.trees("segment_rate")[draw] if self.taxa.lineage_rates else None
        return Network(
            self.up[draw], self.lineage[draw], self.segment_height[draw], theta, tips, rate, self._flows_at(draw)
        )

    def _flows_at(self, draw: int) -> tuple[Flow, ...]:
        rows = zip(*(self.trees(name)[draw] for name in FLOW_ARRAYS), strict=True) if self.flows else ()
        return tuple(
            Flow(int(tips[0].argmax()), int(tips[1].argmax()), height, share)
            for tips, height, share in rows
            if share > 0
        )

    def evidence(self) -> Evidence:
        group = self.groups["posterior"]
        units = stated_units(self.mean_rate.reshape(self.shape), self.is_averaged, bool(self.record.get("units")))
        series = {name: group[name].values for name in MAIN if name in group}
        rates = group["lineage_rate"].values if self.taxa.lineage_rates else None
        return Evidence(
            self,
            series,
            "scenarios" not in self.settings["priors"],
            units,
            rates,
            self.groups["trees"]["flow_share"].values if self.flows else None,
        )

    def chance(self, holds: Bool[np.ndarray, " draw"], with_error: bool = True) -> dict[str, float]:
        """A probability, and its Monte Carlo standard error."""
        share = float(holds.mean())
        ess = ess_and_r_hat(holds.reshape(self.shape))[0] if with_error else holds.size
        return {"probability": share, "mcse": float(np.sqrt(share * (1 - share) / max(ess, 1.0)))}
