"""One analysis from data to results: what `allopp run` does."""

import shutil
import tempfile
import time
from contextlib import ExitStack
from dataclasses import replace
from importlib import metadata, resources
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from allopp_ppl.configuration.choice import choose_model
from allopp_ppl.configuration.priors_file import resolve_priors
from allopp_ppl.data.dataset import Dataset
from allopp_ppl.data.load import load
from allopp_ppl.model.joint import Model
from allopp_ppl.model.priors import Priors
from allopp_ppl.runs import convergence, folder
from allopp_ppl.runs.driver import Driver
from allopp_ppl.runs.engine import Engine
from allopp_ppl.runs.progress import Progress
from allopp_ppl.settings import Settings, units_of

if TYPE_CHECKING:
    from allopp_ppl.results.result import Result

LIBRARIES = ("allopp-ppl", "jax", "numpyro", "dendropy", "arviz-stats", "numpy")
PRIOR_DRAWS = 1000


def _record(driver: Driver, draws: dict[str, np.ndarray], stopped: str) -> dict[str, Any]:
    settings, at, taxa = driver.settings, driver.position, driver.engine.model.spec.taxa
    verdict = convergence.judge(draws, taxa)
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
        "convergence": {
            "ess": verdict.ess,
            "r_hat": verdict.r_hat if np.isfinite(verdict.r_hat) else None,
            "slowest": verdict.slowest,
        },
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
        "moves": driver.moves(),
    }


def _prior_draws(model: Model, data: Dataset, settings: Settings, seed: int) -> dict[str, np.ndarray]:
    """From the same compiled sampler, so that calibrations and a user's own factors count."""
    settings = replace(
        settings, prior_only=True, target_ess=None, draws=min(settings.draws or PRIOR_DRAWS, PRIOR_DRAWS), seed=seed + 1
    )
    with tempfile.TemporaryDirectory() as scratch:
        driver = Driver(Engine(model, data, settings), settings, Path(scratch), Progress(False))
        driver.run(np.inf)
        return driver.draws.read()


def run(
    data: Any,
    *,
    out: str | PathLike[str] | None = None,
    priors: Priors | str | PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    sample_prior: bool = False,
    predictive: bool = True,
    mutation_rate: float | None = None,
    generation_time: float | None = None,
    progress: bool = True,
    **settings: Any,
) -> "Result":
    """Sample the posterior until it has converged. `data` is a `Dataset`, or a folder or file for `load`.

    `settings` are the flags of `allopp run`: model, network_prior, hybridizations, substitution, gamma_categories,
    invariant_sites, clock, locus_models, reference_locus, prior_only, chains, target_ess, draws, warmup, max_time, seed,
    device and shard. With `out`, checkpoints and results are written to that folder. An interrupt returns the draws so far.
    """
    options = {"resume": resume, "overwrite": overwrite, "sample_prior": sample_prior, "predictive": predictive}
    return analyse(
        data,
        Settings(**settings),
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
            *data.notes,
            *["There is no checkpoint yet, so the run starts afresh."] * (resume and not resuming),
        ):
            progress.say(line)
        driver = Driver(engine, settings, place / folder.CHECKPOINT, progress, resuming)
        if not resuming:
            folder.clear(place)  # only now, when nothing more can refuse the run
        seed = driver.identity["settings"]["seed"]
        stopped = driver.run(began + (np.inf if settings.max_time is None else settings.max_time))

        # Imported late, so that sampling starts sooner.
        from allopp_ppl.results.inference_data import build
        from allopp_ppl.results.posterior import Posterior
        from allopp_ppl.results.result import Result
        from allopp_ppl.simulation.predictive import predictive_groups

        progress.say("Summarising ...")
        draws, in_peace = driver.draws.read(), not stopped.startswith("SIG")
        prior = _prior_draws(model, data, settings, seed) if sample_prior and in_peace else None
        idata = build(model.spec, data, draws, {**_record(driver, draws, stopped), "units": units}, prior)
        del draws
        if predictive and in_peace and not settings.prior_only:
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
