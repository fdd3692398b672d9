"""The outcome of a run, as users hold it."""

import copy
import json
from collections.abc import Sequence
from functools import cached_property
from html import escape
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import dendropy
import numpy as np
import pandas as pd
import xarray as xr

from allopp_ppl.data.dataset import Dataset
from allopp_ppl.data.reads.haplotypes import as_read
from allopp_ppl.dating import Ages, check_species, stated_ages
from allopp_ppl.errors import InputError
from allopp_ppl.results.files import tree_files
from allopp_ppl.results.files.phased import write_phased
from allopp_ppl.results.inference_data import read_netcdf
from allopp_ppl.results.joining import joined
from allopp_ppl.results.posterior import Posterior
from allopp_ppl.results.summaries import frequencies, statistics, summary_trees
from allopp_ppl.results.summaries.ages import Dated, age_rows, dated
from allopp_ppl.results.summaries.causes import MISFIT_COLUMNS
from allopp_ppl.results.summaries.concordance import Concordance
from allopp_ppl.results.summaries.flows import FLOW_COLUMNS
from allopp_ppl.results.summaries.locus_support import SUPPORT_COLUMNS, locus_support
from allopp_ppl.results.summaries.sensitivity import SENSITIVITY_COLUMNS
from allopp_ppl.results.summaries.strays import STRAY_COLUMNS
from allopp_ppl.results.words.answer import answer
from allopp_ppl.runs.folder import POSTERIOR
from allopp_ppl.settings import units_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from allopp_ppl.results.plots.figures import Figures


class Result:
    """Made by `run` or `load_result`. Subgenomes have the same names in every draw, table and plot."""

    def __init__(self, idata: xr.DataTree) -> None:
        self._posterior = Posterior(idata)

    @property
    def idata(self) -> xr.DataTree:
        """The draws and the data, for ArviZ. Its `log_likelihood` is conditional on each locus's own gene tree, so
        `az.loo` and `az.compare` mean nothing on it."""
        return self._posterior.idata

    @property
    def data(self) -> Dataset:
        """The data that were analysed."""
        return as_read(self._posterior.data)

    @property
    def converged(self) -> bool:
        """Whether the run met its stopping rule."""
        return bool(self._posterior.record["converged"])

    @property
    def network_fits(self) -> bool | None:
        """Whether the loci together look like those that the fitted history makes. None without predictive checks."""
        return self._summary["network_fits"]

    @cached_property
    def _summary(self) -> dict[str, Any]:
        return statistics.summary_of(self._concordance, self._tree, self._dating)

    @cached_property
    def _dating(self) -> Dated | None:
        return dated(self._posterior)

    @cached_property
    def _dated_tree(self) -> summary_trees.SummaryTree | None:
        return self._dating and summary_trees.species_tree(self._dating.posterior, self._dating.factor)

    @cached_property
    def _concordance(self) -> Concordance:
        return Concordance(self._posterior)

    @cached_property
    def _support(self) -> list[dict[str, Any]]:
        return locus_support(self._concordance, self._tree)

    @cached_property
    def _tree(self) -> summary_trees.SummaryTree:
        return summary_trees.species_tree(self._posterior)

    @cached_property
    def _assignments(self) -> list[dict[str, Any]]:
        return frequencies.assignments(self._posterior)

    @cached_property
    def _figures(self) -> "Figures":
        from allopp_ppl.results.plots.figures import Figures

        # Stated ages are drawn as such, so that the bars take in their doubt.
        in_years = self._dated_tree if self._posterior.record.get("stated_ages") else None
        tree = in_years or summary_trees.species_tree(self._posterior, self._posterior.unit)
        return Figures(self._posterior, tree, self._assignments, self._support)

    def _part(self, name: str, needs: str) -> Any:
        if name not in self._summary:
            raise InputError(f"This result has no {name.replace('_', ' ')}: that needs {needs}.")
        return self._summary[name]

    def with_units(self, mutation_rate: float, generation_time: float = 1.0) -> "Result":
        """The same result, with heights also in years and θ also in individuals. The mutation rate is for each site and
        generation, at the locus in whose units heights are shown, and the generation time is in years."""
        return self._with(units=units_of(mutation_rate, generation_time), stated_ages=[])

    def with_ages(
        self,
        root_age: Sequence[float] | None = None,
        rate_range: Sequence[float] | None = None,
        ages: Ages | None = None,
    ) -> "Result":
        """The same result, dated. Each pair holds 95% of a lognormal prior: `root_age` in million years, and `rate_range` in
        substitutions for each site and year at the average locus. `ages` is a TOML file, or a dictionary such as
        `{"clade": [{"species": ["a", "b"], "age": [3, 5]}], "origin": [{"species": "z", "age": [0.5, 1]}]}`."""
        statements = stated_ages(root_age, rate_range, ages)
        check_species(statements, self.data.subgenomes, self._posterior.taxa.is_network)
        return self._with(stated_ages=statements, units=None)

    def with_hypotheses(self, *hypotheses: str) -> "Result":
        """The same result, with a Bayes factor for each statement: of parents, as in "z = a x b", of one origin, "y & z", or of a
        flow, "e > d"."""
        from allopp_ppl.results.summaries.bayes_factors import bayes_factors

        if not self._posterior.record["warmup_finished"]:
            raise InputError("A Bayes factor needs draws from the posterior, and this run has none yet.")
        return self._with(hypotheses=bayes_factors(self._posterior, hypotheses))

    def _with(self, **record: Any) -> "Result":
        idata = self.idata.copy()
        idata.attrs["run"] = json.dumps(self._posterior.record | record)
        return Result(idata)

    def to_dict(self) -> dict[str, Any]:
        """The content of `summary.json`."""
        return copy.deepcopy(self._summary)

    def summary(self) -> pd.DataFrame:
        """A row for each statistic."""
        table = pd.DataFrame.from_dict(self._summary["statistics"], orient="index")
        table[["hpd95_low", "hpd95_high"]] = table.pop("hpd95").tolist()
        return table[["mean", "sd", "median", "hpd95_low", "hpd95_high", "ess", "r_hat"]]

    def topologies(self) -> pd.DataFrame:
        """MUL-tree topologies, the most probable first."""
        return pd.DataFrame(self._summary["topologies"])

    def networks(self) -> pd.DataFrame:
        """Network topologies, the most probable first. Braces mark what lies below a hybridization."""
        return pd.DataFrame(self._part("networks", "AlloppNET"))

    def clades(self) -> pd.DataFrame:
        """The probability of each clade of the MUL-tree."""
        return pd.DataFrame(self._summary["clades"], columns=["clade", "probability", "mcse"])

    def parents(self) -> pd.DataFrame:
        """The most probable parental lineages of each polyploid, and their alternatives."""
        rows = [{"species": row["species"], **each} for row in self._summary["parents"] for each in row["alternatives"]]
        return pd.DataFrame(rows, columns=["species", "words", "lineages", "probability", "mcse"])

    def hybridizations(self) -> pd.DataFrame:
        """The prior, the posterior and the Bayes factor of each number of hybridizations."""
        return pd.DataFrame(self._part("hybridizations", 'hybridizations="infer"'))

    def shared_origins(self) -> pd.DataFrame:
        """For each pair of polyploids, the probability that their latest hybridization is the same."""
        return pd.DataFrame(self._part("shared_origins", "AlloppNET"))

    def assignments(self) -> pd.DataFrame:
        """For each locus and polyploid sequence, the probabilities of subgenomes A, B, ..."""
        return pd.DataFrame(self._assignments)

    def strays(self) -> pd.DataFrame:
        """The sequences that are not what the table says with a probability of 0.05 or more, and their likeliest kind."""
        return pd.DataFrame(self._summary["strays"], columns=STRAY_COLUMNS)

    def flows(self) -> pd.DataFrame:
        """The flows of genes that have a probability of 0.05 or more, with their shares and the loci that likely took them."""
        return pd.DataFrame(self._summary["flows"], columns=FLOW_COLUMNS)

    def misfits(self) -> pd.DataFrame:
        """Where the loci together are not like those that the fitted history makes: by how much, the likely cause and the
        species in which it acts, and the polyploids whose parents that bears on."""
        return pd.DataFrame(self._part("misfits", "a run with predictive=True"), columns=MISFIT_COLUMNS)

    def locus_support(self) -> pd.DataFrame:
        """For each polyploid and locus, the diploids nearest to its sequences, and whether those are its inferred parents."""
        return pd.DataFrame(self._support, columns=SUPPORT_COLUMNS)

    def lineage_rates(self) -> pd.DataFrame:
        """The relative rate of each species' own lineage."""
        return pd.DataFrame(self._part("lineage_rates", 'lineage_rates="on"'))

    def ages(self) -> pd.DataFrame:
        """In million years: the root's, each clade's and each origin's."""
        header, *rows = age_rows(self._part("ages", "`with_ages` or `with_units`"))
        return pd.DataFrame(rows, columns=header)

    def mothers(self) -> pd.DataFrame:
        """For each polyploid, which parent of its latest hybridization gave the plastid."""
        found = self._part("plastid", "a run with plastid=LOCUS")["mothers"]
        return pd.DataFrame([{"species": species, **row} for species, rows in found.items() for row in rows])

    def hypotheses(self) -> pd.DataFrame:
        """The prior, the posterior and the Bayes factor of each statement that was given."""
        return pd.DataFrame(self._part("hypotheses", "`with_hypotheses`"))

    def prior_sensitivity(self) -> pd.DataFrame:
        """For each headline figure, the prior that moves it furthest when its weight is doubled, and by how much."""
        return pd.DataFrame(self._part("prior_sensitivity", "a run of this release"), columns=SENSITIVITY_COLUMNS)

    def readings(self) -> pd.DataFrame:
        """Where the chains of a run that has not converged disagree: each one's history, and the loci that favour it."""
        return pd.DataFrame(self._summary.get("readings", []))

    def predictive_checks(self) -> pd.DataFrame:
        """Each locus beside replicates from the fitted model."""
        return pd.DataFrame(self._part("predictive_checks", "a run with predictive=True"))

    def moves(self) -> pd.DataFrame:
        """How often each move was tried and accepted after warm-up."""
        return pd.DataFrame.from_dict(self._summary["moves"], orient="index")

    def consensus_tree(self) -> dendropy.Tree:
        """The summary MUL-tree, with heights at the reference locus."""
        return tree_files.as_dendropy(self._tree)

    def dated_tree(self) -> dendropy.Tree:
        """The summary MUL-tree, in million years."""
        self._part("ages", "`with_ages` or `with_units`")
        assert self._dated_tree is not None
        return tree_files.as_dendropy(self._dated_tree)

    def gene_trees(self) -> dendropy.TreeList:
        """A summary tree for each locus."""
        return tree_files.gene_trees(self._posterior)

    def network_newick(self) -> str:
        """The summary network in extended Newick, with heights at the reference locus."""
        return tree_files.extended_newick(self._posterior, self._tree)

    def plot_network(self, ax: "Axes | None" = None) -> "Axes":
        """Under AlloppMUL, which has no network, this draws the MUL-tree."""
        return self._figures.draw("network", ax)

    def plot_mul_tree(self, ax: "Axes | None" = None) -> "Axes":
        """The summary MUL-tree."""
        return self._figures.draw("mul_tree", ax)

    def plot_cloud(self, ax: "Axes | None" = None) -> "Axes":
        """Sampled MUL-trees, on top of one another."""
        return self._figures.draw("cloud", ax)

    def plot_assignments(self, ax: "Axes | None" = None) -> "Axes":
        """The most probable subgenome of each sequence at each locus."""
        return self._figures.draw("assignments", ax)

    def plot_support(self, ax: "Axes | None" = None) -> "Axes":
        """How many loci put which diploids nearest to each polyploid."""
        return self._figures.draw("support", ax)

    def plot_prior(self, axes: np.ndarray | None = None) -> np.ndarray:
        """Prior against posterior for η, λ and the heights. It needs a run with `sample_prior=True`."""
        return self._figures.draw("prior", axes)

    def plot_trace(self, axes: np.ndarray | None = None) -> np.ndarray:
        """The main statistics along each chain."""
        return self._figures.draw("trace", axes)

    def plot_rank(self, axes: np.ndarray | None = None) -> np.ndarray:
        """Each chain's ranks among all draws."""
        return self._figures.draw("rank", axes)

    def export_alignments(self, folder: str | PathLike[str], min_probability: float = 0.95) -> list[Path]:
        """Write each locus as FASTA with the same labels, an ASTRAL map and a concatenated matrix. Returns the loci's files.
        A sequence whose subgenome is less probable than `min_probability`, or that is likely a stray, goes to `unassigned/`.
        An unphased individual gets its inferred subgenomes, with an ambiguity code where no base is that probable."""
        return write_phased(self._posterior, self._assignments, Path(folder), min_probability)

    def write_summaries(self, folder: str | PathLike[str], figure_formats: Sequence[str] = ()) -> None:
        """Write all that follows from `posterior.nc`. `figure_formats` ("pdf", "svg", "png") asks for every plot as a file."""
        from allopp_ppl.results.files.folder import write_results

        write_results(
            Path(folder), self._summary, self._tree, self._dated_tree, self._figures, figure_formats, with_draws=False
        )

    def save(self, folder: str | PathLike[str], figure_formats: Sequence[str] = ()) -> None:
        """Write `posterior.nc` and the summaries, in place of any that allopp-ppl wrote there before."""
        from allopp_ppl.results.files.folder import write_results

        write_results(
            Path(folder), self._summary, self._tree, self._dated_tree, self._figures, figure_formats, with_draws=True
        )

    def __repr__(self) -> str:
        return answer(self._summary)

    def _repr_html_(self) -> str:
        picture = f'<img alt="The summary network" style="max-width:100%" src="{self._figures.data_url("network")}">'
        return f'<pre style="white-space:pre-wrap">{escape(repr(self))}</pre>{picture}'


def load_result(path: str | PathLike[str]) -> Result:
    """Open the folder of a run, or its `posterior.nc`."""
    return Result(read_netcdf(Path(path) if Path(path).is_file() else Path(path, POSTERIOR)))


def join_results(results: Sequence[Result]) -> Result:
    """Independent runs of the same data and model, as the chains of one."""
    return Result(joined([result._posterior for result in results]))
