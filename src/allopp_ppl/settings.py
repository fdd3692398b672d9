"""What a user asks of a run. Nothing here imports JAX."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import Annotated, Any

import allopp_ppl  # noqa: F401  (an annotation names its `Priors`)
from allopp_ppl.dating import Statement, stated_ages
from allopp_ppl.errors import InputError
from allopp_ppl.options import Option, check_number, check_options
from allopp_ppl.thresholds import (
    AVERAGING_LOCI,
    ESS_A_CHAIN,
    FLOW_LOCI,
    LINEAGE_RATE_LOCI,
    MOST_FLOWS,
    READING_LOCI,
    STRAY_LOCI,
    superchain_size,
)

FIGURE_FORMATS = ("pdf", "svg", "png")
TWO_CLOCKS = (
    "--mutation-rate fixes the rate, which ages would contradict. Give it with its doubt, as --rate-range, beside them."
)
MODEL = "model"
RUNNING = "running"


def _number_or_word(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def _locus_and_model(text: str) -> tuple[str, str]:
    locus, equals, model = text.rpartition("=")
    if not equals:
        raise InputError("write it as LOCUS=MODEL, such as CHS=gtr+g4")
    return locus, model


# The options that other functions take too.
SPECIES_MODEL = Option("AlloppNET or AlloppMUL", None, MODEL, ("net", "mul"))
NETWORK_PRIOR = Option(
    "by default birth-death in the paper's case, else events", None, MODEL, ("birth-death", "events")
)
HYBRIDIZATIONS = Option(
    "their number, or infer; by default 1 for two diploids with tetraploids, else infer",
    "N|infer",
    MODEL,
    parse=_number_or_word,
)
ROOT = Option(
    "diploids puts a sampled diploid on both sides; that is the default for two diploids with tetraploids",
    None,
    MODEL,
    ("free", "diploids"),
)
PRIORS = Option("a preset (default, starbeast, beast), a TOML file, or in Python a `Priors`", "PRESET|FILE", MODEL)
SUBSTITUTION = Option("jc, k80, hky, tn93 or gtr, with +g4, +i or +relaxed as needed", "MODEL", MODEL)
PROGRESS = Option("show the progress; --quiet turns that off", None, RUNNING, flag="--quiet")
MUTATION_RATE = Option(
    "for each site and generation, to give dates; at the average locus from "
    f"{AVERAGING_LOCI} loci without a calibration, else at the reference locus",
    "MU",
    RUNNING,
)
GENERATION_TIME = Option("in years; by default 1", "YEARS", RUNNING)
ROOT_AGE = Option("in million years: 95% of the prior lies between these", ("LOW", "HIGH"), RUNNING)
RATE_RANGE = Option(
    "likewise, of the substitutions for each site and year at the average locus", ("LOW", "HIGH"), RUNNING
)
AGES = Option("a TOML file, or in Python a dictionary, with the ages of any clades and origins", "FILE", RUNNING)
HYPOTHESIS = Option(
    'give the Bayes factor of "z = a x b", of one origin, as in "y & z", or of a flow, as in "e > d"',
    "TEXT",
    RUNNING,
    repeated=True,
)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Each field is a keyword of `allopp_ppl.run` and a flag of `allopp run`."""

    model: Annotated[str, SPECIES_MODEL] = "net"
    network_prior: Annotated[str | None, NETWORK_PRIOR] = None
    hybridizations: Annotated[int | str | None, HYBRIDIZATIONS] = None
    root: Annotated[str | None, ROOT] = None
    priors: Annotated["allopp_ppl.Priors | str | PathLike[str] | None", PRIORS] = None
    strays: Annotated[
        str | bool | None,
        Option(
            f"let a few sequences not be what the table says; on by default from {STRAY_LOCI} loci",
            None,
            MODEL,
            ("on", "off"),
        ),
    ] = None
    lineage_rates: Annotated[
        str | bool | None,
        Option(
            f"let each lineage have a rate, which all loci share; on by default from {LINEAGE_RATE_LOCI} loci",
            None,
            MODEL,
            ("on", "off"),
        ),
    ] = None
    gene_flow: Annotated[
        int | str | None,
        Option(
            f"the number of flows of genes between lineages; by default infer for a network of {FLOW_LOCI} loci or more, else off",
            "infer|off|N",
            MODEL,
            parse=_number_or_word,
        ),
    ] = None
    reads: Annotated[
        str | None,
        Option(
            f"what the sequences are; by default auto, which from {READING_LOCI} loci decides for each individual, and else means phased",
            None,
            MODEL,
            ("auto", "phased", "mosaic", "consensus"),
        ),
    ] = None
    outgroup: Annotated[
        str | Sequence[str] | None,
        Option("a diploid that lies outside a clade of all the other species", "SPECIES", MODEL, repeated=True),
    ] = None
    clade: Annotated[
        Sequence[str | Sequence[str]] | str | None,
        Option("diploids that are a clade among the diploids", "SPECIES,SPECIES,...", MODEL, repeated=True),
    ] = None
    backbone: Annotated[
        str | PathLike[str] | None,
        Option("a Newick tree whose splits the diploids must have; unrooted unless it starts with [&R]", "FILE", MODEL),
    ] = None
    substitution: Annotated[str, SUBSTITUTION] = "hky"
    gamma_categories: Annotated[int, Option("of discrete gamma rates across sites", "N", MODEL, within=(0, 16))] = 1
    invariant_sites: Annotated[bool, Option("allow a share of sites that never change", None, MODEL)] = False
    clock: Annotated[str, Option("relaxed is uncorrelated lognormal", None, MODEL, ("strict", "relaxed"))] = "strict"
    locus_models: Annotated[
        Mapping[str, str] | None,
        Option(
            "other substitution models, by locus",
            "LOCUS=MODEL",
            MODEL,
            flag="--locus-model",
            parse=_locus_and_model,
            repeated=True,
        ),
    ] = None
    reference_locus: Annotated[
        str | None, Option("the locus whose clock rate is 1; by default the first by name", "NAME", MODEL)
    ] = None
    plastid_theta: Annotated[
        float,
        Option(
            "the plastid's θ as a share of the nuclear one; a quarter if the sexes are apart",
            "SHARE",
            MODEL,
            within=(0.01, 4),
        ),
    ] = 0.5
    prior_only: Annotated[bool, Option("ignore the sequences", None, MODEL)] = False

    out: Annotated[str | PathLike[str] | None, Option("the folder for results and checkpoints", "DIR", RUNNING)] = None
    chains: Annotated[
        int | None,
        Option(
            "how many; by default as many as fill the cores or the GPU, and 2 for a short run",
            "N",
            RUNNING,
            within=(1, 256),
        ),
    ] = None
    target_ess: Annotated[
        int | None,
        Option(
            "run until every figure of the answer has this effective sample size; by default 200",
            "N",
            RUNNING,
            within=(1, 1e7),
        ),
    ] = None
    draws: Annotated[
        int | None, Option("keep so many draws from each chain instead", "N", RUNNING, within=(1, 1e9))
    ] = None
    warmup: Annotated[
        int | None, Option("sweeps of warm-up; by default, until the chains agree", "N", RUNNING, within=(0, 1e9))
    ] = None
    max_time: Annotated[
        float | None, Option("stop after so many seconds in any case", "SECONDS", RUNNING, within=(0, math.inf))
    ] = None
    seed: Annotated[
        int | None,
        Option(
            "for the same draws again; by default a random one, which is recorded", "N", RUNNING, within=(0, math.inf)
        ),
    ] = None
    quick: Annotated[bool, Option("give a first network from distances, which is no posterior", None, RUNNING)] = False
    start_from: Annotated[
        str | PathLike[str] | None,
        Option("begin near an earlier result, although the data have changed", "DIR", RUNNING),
    ] = None
    resume: Annotated[bool, Option("go on from the folder's checkpoint", None, RUNNING)] = False
    overwrite: Annotated[bool, Option("replace the results that the folder holds", None, RUNNING)] = False
    device: Annotated[str, Option("where to compute", None, RUNNING, ("cpu", "gpu"))] = "cpu"
    batch: Annotated[bool, Option("run the chains as one batch even on a CPU, as a GPU does", None, RUNNING)] = False
    shard: Annotated[bool, Option("spread the loci over all devices of that kind", None, RUNNING)] = False
    hosts: Annotated[
        Sequence[str | int] | None,
        Option(
            "to shard over several processes: the first one's HOST:PORT, their number, and this one's index from 0",
            ("ADDRESS", "COUNT", "INDEX"),
            RUNNING,
        ),
    ] = None
    sample_prior: Annotated[
        bool, Option("also draw from the prior, to plot it against the posterior", None, RUNNING)
    ] = False
    predictive: Annotated[
        bool,
        Option(
            "check the fit of the network and of each locus; --no-predictive skips that",
            None,
            RUNNING,
            flag="--no-predictive",
        ),
    ] = True
    progress: Annotated[bool, PROGRESS] = True
    mutation_rate: Annotated[float | None, MUTATION_RATE] = None
    generation_time: Annotated[float | None, GENERATION_TIME] = None
    root_age: Annotated[Sequence[float] | None, ROOT_AGE] = None
    rate_range: Annotated[Sequence[float] | None, RATE_RANGE] = None
    ages: Annotated[Mapping[str, Any] | str | PathLike[str] | None, AGES] = None
    hypothesis: Annotated[str | Sequence[str] | None, HYPOTHESIS] = None

    def __post_init__(self) -> None:
        for name in ("strays", "lineage_rates"):
            if isinstance(is_on := getattr(self, name), bool):
                object.__setattr__(self, name, "on" if is_on else "off")
        check_options(self)
        if self.hybridizations not in (None, "infer"):
            check_number("hybridizations", self.hybridizations, 1)
        if self.gene_flow not in (None, "infer", "off", *range(MOST_FLOWS + 1)) or isinstance(
            self.gene_flow, bool | float
        ):
            raise InputError(f"--gene-flow is {self.gene_flow!r}. Give infer, off, or a number up to {MOST_FLOWS}.")
        if self.draws is not None and self.target_ess is not None:
            raise InputError("--draws and --target-ess are two ways to end a run. Give only one.")
        if self.hosts is not None and not self.shard:
            raise InputError(
                "--hosts spreads one run over several processes, which needs --shard. Give both, or neither."
            )
        if self.quick and (self.resume or self.start_from or self.hypothesis or self.prior_only or self.hosts):
            raise InputError(
                "--quick samples nothing, so --resume, --start-from, --hypothesis, --prior-only and --hosts do not apply."
            )
        if units_of(self.mutation_rate, self.generation_time) and self.stated_ages:
            raise InputError(TWO_CLOCKS)

    @cached_property
    def stated_ages(self) -> list[Statement]:
        return stated_ages(self.root_age, self.rate_range, self.ages)

    @property
    def hypotheses(self) -> list[str]:
        return [self.hypothesis] if isinstance(self.hypothesis, str) else list(self.hypothesis or ())

    @property
    def chain_count(self) -> int:
        """A run fills in `chains` where it has a GPU, or cores to spare."""
        return self.chains or 2

    @property
    def target(self) -> int:
        are_many = superchain_size(self.chain_count) > 1
        return max(self.target_ess or 200, ESS_A_CHAIN * self.chain_count * are_many)


def units_of(mutation_rate: float | None, generation_time: float | None) -> dict[str, float] | None:
    if mutation_rate is None:
        if generation_time is not None:
            raise InputError("--generation-time needs --mutation-rate too.")
        return None
    generation_time = 1.0 if generation_time is None else generation_time
    check_number("mutation_rate", mutation_rate, 1e-20, 1, whole=False)
    check_number("generation_time", generation_time, 1e-6, 1e6, whole=False)
    return {"mutation_rate": float(mutation_rate), "generation_time": float(generation_time)}
