"""One analysis from data to results: what `allopp run` does."""

import shutil
import tempfile
import time
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from importlib import metadata, resources
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from allopp_ppl.configuration.choice import choose_model
from allopp_ppl.configuration.priors_file import resolve_priors
from allopp_ppl.data.advice import remarks
from allopp_ppl.data.dataset import Dataset
from allopp_ppl.data.load import load
from allopp_ppl.errors import InputError
from allopp_ppl.model.joint import Model
from allopp_ppl.model.priors import Priors
from allopp_ppl.runs import convergence, folder, format_1, storage
from allopp_ppl.runs.driver import Driver
from allopp_ppl.runs.engine import Engine
from allopp_ppl.runs.progress import Progress
from allopp_ppl.settings import Settings, units_of

if TYPE_CHECKING:
    from allopp_ppl.results.result import Result

LIBRARIES = ("allopp-ppl", "jax", "numpyro", "dendropy", "arviz-stats", "numpy")
PRIOR_DRAWS = 1000
AVERAGING_LOCI = 20  # from so many, heights are shown in the units of the average locus


def _record(driver: Driver, stopped: str) -> dict[str, Any]:
    settings, at, taxa = driver.settings, driver.position, driver.engine.model.spec.taxa
    verdict = convergence.judge(driver.evidence())
    ends = {
        "target_ess": settings.target,
        "draws": settings.draws,
        "max_time": settings.max_time,
        "device": settings.device,
    }
    return {
        "converged": verdict.meets(settings.target) and not at.warming_up,
        "stopped": stopped,
        "warmup_finished": not at.warming_up,
        "convergence": verdict.record(),
        "seconds": at.seconds,
        "sweeps": {
            "warmup": min(at.warmup, driver.sweeps),
            "sampling": max(driver.sweeps - at.warmup, 0),
            "thin": at.thin,
        },
        "settings": driver.identity["settings"] | ends,
        "seed": driver.identity["settings"]["seed"],
        "versions": {name: metadata.version(name) for name in LIBRARIES},
        "max_hybridizations": taxa.max_hybridizations,
        "notes": list(driver.engine.data.notes),
        "warnings": list(driver.engine.data.warnings),
        "height_unit": "average locus" if len(driver.engine.data.loci) >= AVERAGING_LOCI else "reference locus",
        "moves": driver.moves(),
    }


def _prior_draws(model: Model, data: Dataset, settings: Settings, seed: int, deadline: float) -> dict[str, np.ndarray]:
    """From the same compiled sampler, so that calibrations and a user's own factors count."""
    settings = replace(
        settings, prior_only=True, target_ess=None, draws=min(settings.draws or PRIOR_DRAWS, PRIOR_DRAWS), seed=seed + 1
    )
    with tempfile.TemporaryDirectory() as scratch:
        driver = Driver(Engine(model, data, settings), settings, Path(scratch), Progress(False))
        driver.run(deadline)
        return driver.kept_draws()


def run(
    data: Any,
    *,
    out: str | PathLike[str] | None = None,
    priors: Priors | str | PathLike[str] | None = None,
    exclude_locus: str | Iterable[str] = (),
    thin_clones: bool = False,
    resume: bool = False,
    overwrite: bool = False,
    sample_prior: bool = False,
    predictive: bool = True,
    mutation_rate: float | None = None,
    generation_time: float | None = None,
    progress: bool = True,
    model: str = "net",
    network_prior: str | None = None,
    hybridizations: int | str | None = None,
    root: str | None = None,
    strays: str | bool | None = None,
    substitution: str = "hky",
    gamma_categories: int = 1,
    invariant_sites: bool = False,
    clock: str = "strict",
    locus_models: Mapping[str, str] | None = None,
    reference_locus: str | None = None,
    prior_only: bool = False,
    chains: int = 2,
    target_ess: int | None = None,
    draws: int | None = None,
    warmup: int | None = None,
    max_time: float | None = None,
    seed: int | None = None,
    device: str = "cpu",
    shard: bool = False,
) -> "Result":
    """Sample the posterior until it has converged. An interrupt returns the draws so far.

    Args:
        data: a `Dataset`, or a folder or file for `load`.
        exclude_locus, thin_clones: for `load`, if `data` is no `Dataset` yet.
        out: a folder for checkpoints and results.
        priors: a `Priors`, a preset ("default", "starbeast", "beast") or a TOML file.
        resume: go on from the checkpoint in `out`.
        overwrite: replace the results that `out` holds.
        sample_prior: also draw from the prior, for `Result.plot_prior`.
        predictive: check the fit of the network and of each locus.
        mutation_rate: for each site and generation, to give dates; at the average locus from 20 loci, else at the reference.
        generation_time: in years.
        progress: show how the run is going.
        model: "net" (AlloppNET) or "mul" (AlloppMUL).
        network_prior: "birth-death" (the default in the paper's case) or "events".
        hybridizations: their number, or "infer". The default is 1 for two diploids with tetraploids, else "infer".
        root: "diploids" puts a sampled diploid on both sides (the default for two diploids with tetraploids), or "free".
        strays: "on" lets a few sequences not be what the table says (the default from 20 loci), or "off".
        substitution: jc, k80, hky, tn93 or gtr, with +g4, +i or +relaxed as needed.
        gamma_categories: of discrete gamma rates across sites.
        invariant_sites: allow a share of sites that never change.
        clock: "strict" or "relaxed" (uncorrelated lognormal).
        locus_models: other substitution models for some loci, by name.
        reference_locus: the locus whose clock rate is 1; by default the first by name.
        prior_only: ignore the sequences.
        chains: how many; each takes a core.
        target_ess: run until every main statistic has this effective sample size (default 200).
        draws: keep so many draws from each chain instead.
        warmup: sweeps of warm-up; by default, until the chains agree.
        max_time: stop after so many seconds in any case.
        seed: for the same draws again.
        device: "cpu" or "gpu".
        shard: spread the loci over all devices of that kind.
    """
    settings = Settings.among(locals())
    if exclude_locus or thin_clones:
        if isinstance(data, Dataset):
            raise InputError("exclude_locus and thin_clones act while the data are read. Give them to `load`.")
        data = load(data, exclude_locus=exclude_locus, thin_clones=thin_clones)
    options = {"resume": resume, "overwrite": overwrite, "sample_prior": sample_prior, "predictive": predictive}
    return analyse(
        data,
        settings,
        out,
        priors,
        units_of(mutation_rate, generation_time),
        Progress(progress),
        time.monotonic(),
        **options,
    )


def analyse(
    data: Any,
    settings: Settings,
    out: str | PathLike[str] | None,
    priors: Priors | str | PathLike[str] | None,
    units: dict[str, float] | None,
    progress: Progress,
    began: float,
    *,
    resume: bool,
    overwrite: bool,
    sample_prior: bool,
    predictive: bool,
) -> "Result":
    """`max_time` counts from `began`, a reading of `time.monotonic`."""
    data = data if isinstance(data, Dataset) else load(data)
    if resume and out is not None and Path(out, folder.CHECKPOINT, storage.STATE_FILE).exists():
        record, _ = storage.read_checkpoint(Path(out, folder.CHECKPOINT))
        settings = format_1.as_started(settings, record["identity"]["settings"])
    model = choose_model(data, settings, resolve_priors(priors))
    engine = Engine(model, data, settings)
    with ExitStack() as stack:
        is_writer = out is not None and engine.is_first_host
        place = Path(out if out is not None and is_writer else stack.enter_context(tempfile.TemporaryDirectory()))
        stack.enter_context(folder.claimed(place))
        if resume and out is not None and not is_writer and Path(out, folder.CHECKPOINT).is_dir():
            shutil.copytree(Path(out, folder.CHECKPOINT), place / folder.CHECKPOINT)
        resuming = folder.will_resume(place, resume, overwrite)
        for line in (
            repr(data),
            *remarks(data),
            *["There is no checkpoint yet, so the run starts afresh."] * (resume and not resuming),
        ):
            progress.say(line)
        driver = Driver(engine, settings, place / folder.CHECKPOINT, progress, resuming)
        if not resuming:
            folder.clear(place)  # only now, when nothing more can refuse the run
        seed = driver.identity["settings"]["seed"]
        deadline = began + (np.inf if settings.max_time is None else settings.max_time)
        stopped = driver.run(deadline)

        # Imported late, so that sampling starts sooner.
        from allopp_ppl.results.inference_data import build
        from allopp_ppl.results.posterior import Posterior
        from allopp_ppl.results.result import Result
        from allopp_ppl.simulation.predictive import predictive_groups

        progress.say("Summarising ...")
        draws, undisturbed = driver.kept_draws(), not stopped.startswith("SIG")
        prior = _prior_draws(model, data, settings, seed, deadline) if sample_prior and undisturbed else None
        idata = build(model.spec, data, draws, {**_record(driver, stopped), "units": units}, prior)
        del draws
        if predictive and undisturbed and not settings.prior_only:
            for name, group in predictive_groups(Posterior(idata), model.spec, seed).items():
                idata[name] = group
        result = Result(idata)
        if is_writer:
            result.save(place)
    return result


def demo_data() -> Dataset:
    """The simulated data set that ships with the package: two diploids, and two tetraploids of one origin."""
    with resources.as_file(resources.files("allopp_ppl") / "demo") as path:
        return load(path)
