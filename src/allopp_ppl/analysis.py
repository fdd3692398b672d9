"""One analysis from data to results: what `allopp run` does."""

import shutil
import tempfile
import time
from contextlib import ExitStack
from dataclasses import replace
from importlib import metadata, resources
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from allopp_ppl.configuration.choice import choose_model
from allopp_ppl.configuration.constraints import backbone_remarks
from allopp_ppl.configuration.priors_file import resolve_priors
from allopp_ppl.data.advice import remarks
from allopp_ppl.data.dataset import Dataset
from allopp_ppl.data.load import load
from allopp_ppl.errors import InputError
from allopp_ppl.options import described, taken_for
from allopp_ppl.runs import convergence, folder, format_1, storage
from allopp_ppl.runs.devices import join_hosts
from allopp_ppl.runs.driver import Driver
from allopp_ppl.runs.engine import Engine
from allopp_ppl.runs.interrupts import Interrupts
from allopp_ppl.runs.progress import Progress
from allopp_ppl.settings import Settings, units_of

if TYPE_CHECKING:
    from allopp_ppl.results.result import Result

LIBRARIES = ("allopp-ppl", "jax", "numpyro", "dendropy", "arviz-stats", "numpy")
PRIOR_DRAWS = 1000


def _record(driver: Driver, stopped: str) -> dict[str, Any]:
    settings = driver.settings
    at = driver.position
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
        "max_hybridizations": driver.engine.model.spec.taxa.max_hybridizations,
        "notes": list(driver.engine.data.notes),
        "warnings": list(driver.engine.data.warnings),
        "calibrated": driver.is_calibrated,
        "height_unit": "average locus" if driver.is_averaged else "reference locus",
        "units": units_of(settings.mutation_rate, settings.generation_time),
        "scouts": at.scouts,
        "moves": driver.moves(),
    }


def _prior_draws(driver: Driver, seed: int, deadline: float, interrupts: Interrupts) -> dict[str, np.ndarray]:
    """From the same compiled sampler, so that calibrations and a user's own factors count."""
    draws = min(driver.settings.draws or PRIOR_DRAWS, PRIOR_DRAWS)
    settings = replace(driver.settings, prior_only=True, target_ess=None, draws=draws, seed=seed + 1)
    with tempfile.TemporaryDirectory() as scratch:
        prior = Driver(
            Engine(driver.engine.model, driver.engine.data, settings), settings, Path(scratch), Progress(False)
        )
        prior.run(deadline, interrupts)
        return prior.kept_draws()


def _result(driver: Driver, stopped: str, deadline: float, interrupts: Interrupts) -> "Result":
    """After an interrupt, whatever is not needed for the answer is left out."""
    # Imported late, so that sampling starts sooner.
    from allopp_ppl.results.inference_data import build
    from allopp_ppl.results.posterior import Posterior
    from allopp_ppl.results.result import Result
    from allopp_ppl.simulation.predictive import predictive_groups

    settings = driver.settings
    spec = driver.engine.model.spec
    seed = driver.identity["settings"]["seed"]
    is_interrupted = stopped.startswith("SIG")  # on this host or on the first
    prior = _prior_draws(driver, seed, deadline, interrupts) if settings.sample_prior and not is_interrupted else None
    idata = build(spec, driver.engine.data, driver.kept_draws(), _record(driver, stopped), prior)
    if settings.predictive and not is_interrupted and not settings.prior_only:
        for name, group in predictive_groups(Posterior(idata), spec, seed, lambda: bool(interrupts.first)).items():
            idata[name] = group
    return Result(idata)


@described(Settings, load)
def run(data: Any, **keywords: Any) -> "Result":
    """Sample the posterior until it has converged. An interrupt returns the draws so far.

    `data` is a `Dataset`, or else a folder or file that is read with the keywords of `load`.
    """
    reading = {name: value for name, value in taken_for(load, keywords).items() if value is not False}
    settings = Settings(**keywords)
    if not isinstance(data, Dataset):
        data = load(data, **reading)
    elif given := [name for name, value in reading.items() if value is not None and np.size(value)]:
        raise InputError(f"{' and '.join(given)}: this acts while the data are read. Give it to `load`.")
    return analyse(data, settings, time.monotonic(), Interrupts())


def analyse(data: Dataset, settings: Settings, began: float, interrupts: Interrupts) -> "Result":
    """`max_time` counts from `began`, a reading of `time.monotonic`."""
    if settings.hosts is not None:
        join_hosts(settings.hosts)
    progress = Progress(settings.progress)
    deadline = began + (np.inf if settings.max_time is None else settings.max_time)

    # A resumed run keeps the model and the chains that it was started with.
    checkpoint = Path(settings.out, folder.CHECKPOINT) if settings.out is not None and settings.resume else None
    if checkpoint and (checkpoint / storage.STATE_FILE).exists():
        started = storage.read_checkpoint(checkpoint)[0]["identity"]["settings"]
        settings = replace(format_1.as_started(settings, started), chains=settings.chains or started["chains"])
    engine = Engine(choose_model(data, settings, resolve_priors(settings.priors)), data, settings)

    with ExitStack() as stack:
        # Only the first host writes to the user's folder. The others work on copies.
        out = settings.out if engine.is_first_host else None
        place = Path(stack.enter_context(tempfile.TemporaryDirectory()) if out is None else out)
        stack.enter_context(folder.claimed(place))
        if out is None and checkpoint and checkpoint.is_dir():
            shutil.copytree(checkpoint, place / folder.CHECKPOINT)
        resuming = folder.will_resume(place, settings.resume, settings.overwrite)

        of_backbone = backbone_remarks(engine.model.spec.taxa, list(engine.model.species), settings)
        for line in (repr(data), *remarks(data), *of_backbone):
            progress.say(line)
        if settings.resume and not resuming:
            progress.say("There is no checkpoint yet, so the run starts afresh.")
        driver = Driver(engine, settings, place / folder.CHECKPOINT, progress, resuming)
        if not resuming:
            folder.clear(place)  # only now, when nothing more can refuse the run

        # From here on, a signal lets the results be written first.
        stack.enter_context(interrupts.noted())
        stopped = driver.run(deadline, interrupts)
        progress.say("Summarising ...")
        result = _result(driver, stopped, deadline, interrupts)
        if out is not None:
            result.save(place)
    return result


def demo_data() -> Dataset:
    """The simulated data set that ships with the package: two diploids, and two tetraploids of one origin."""
    with resources.as_file(resources.files("allopp_ppl") / "demo") as path:
        return load(path)
