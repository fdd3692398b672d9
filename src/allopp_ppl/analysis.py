"""One analysis from data to results: what `allopp run` does."""

import json
import secrets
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
from allopp_ppl.configuration.reads import doubts_about_reads, readings_for
from allopp_ppl.data.advice import remarks
from allopp_ppl.data.dataset import PHASED, Dataset
from allopp_ppl.data.load import CHOICES, chosen_from, load
from allopp_ppl.data.reads.haplotypes import with_haplotypes
from allopp_ppl.errors import InputError
from allopp_ppl.model.prior_terms import log_priors
from allopp_ppl.options import described, taken_for
from allopp_ppl.plan.cores import with_cores_filled
from allopp_ppl.plan.forecast import too_long
from allopp_ppl.runs import convergence, folder, format_1, storage
from allopp_ppl.runs.devices import join_hosts
from allopp_ppl.runs.driver import Driver
from allopp_ppl.runs.engine import Engine
from allopp_ppl.runs.interrupts import Interrupts
from allopp_ppl.runs.progress import Progress
from allopp_ppl.runs.quick import quick_draws
from allopp_ppl.runs.resuming import identity_of
from allopp_ppl.sampler.starts.earlier import Earlier
from allopp_ppl.settings import Settings, units_of
from allopp_ppl.thresholds import AVERAGING_LOCI

if TYPE_CHECKING:
    from allopp_ppl.results.result import Result

LIBRARIES = ("allopp-ppl", "jax", "numpyro", "dendropy", "arviz-stats", "numpy")
PRIOR_DRAWS = 1000
HAPLOTYPE_DRAWS = 100


def _record(engine: Engine, settings: Settings, described: dict[str, Any], is_calibrated: bool) -> dict[str, Any]:
    """All that does not depend on how the sampling went."""
    data = engine.data
    ends = {
        "target_ess": settings.target,
        "draws": settings.draws,
        "max_time": settings.max_time,
        "device": settings.device,
    }
    is_averaged = len(data.loci) >= AVERAGING_LOCI and not is_calibrated
    asked = {"stated_ages": settings.stated_ages, "split_species": data.split}
    return {
        "settings": described | ends,
        "seed": described["seed"],
        "versions": {name: metadata.version(name) for name in LIBRARIES},
        "max_hybridizations": engine.model.spec.taxa.max_hybridizations,
        "notes": list(data.notes),
        "warnings": list(data.warnings),
        "calibrated": is_calibrated,
        "height_unit": "average locus" if is_averaged else "reference locus",
        "units": units_of(settings.mutation_rate, settings.generation_time),
        **{name: value for name, value in asked.items() if value},
    }


def _outcome(driver: Driver, stopped: str) -> dict[str, Any]:
    at = driver.position
    verdict = convergence.judge(driver.evidence())
    sweeps = {"warmup": min(at.warmup, driver.sweeps), "sampling": max(driver.sweeps - at.warmup, 0), "thin": at.thin}
    return {
        "converged": verdict.meets(driver.settings.target) and not at.warming_up,
        "stopped": stopped,
        "warmup_finished": not at.warming_up,
        "convergence": verdict.record(),
        "seconds": at.seconds,
        "sweeps": sweeps,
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


def _haplotypes(driver: Driver, draws: dict[str, np.ndarray]) -> Any:
    """From further sweeps, which are no part of the run. Their subgenomes are named together with those of its `draws`."""
    from allopp_ppl.results.inference_data import aligned
    from allopp_ppl.results.summaries.subgenome_bases import tallied

    engine = driver.engine
    chains = driver.chains
    blocks = [draws]
    held: list[Any] = []
    for _ in range(-(-HAPLOTYPE_DRAWS // len(chains))):
        chains, block = engine.advance(chains, driver.position.warmup, 1, 1)
        blocks.append(block)
        held.append([chain.state.haplotypes for chain in chains])
    taxa = engine.model.spec.taxa
    every = {name: np.concatenate([each[name] for each in blocks], 1) for name in block if not name.startswith("gene")}
    tip_of = aligned(taxa, every)["tip_of"][:, -len(held) :]
    return tallied(taxa, engine.data, np.concatenate(held), np.concatenate(tip_of.swapaxes(0, 1)))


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
    data = driver.engine.data
    draws = driver.kept_draws()
    record = _outcome(driver, stopped) | _record(
        driver.engine, settings, driver.identity["settings"], driver.is_calibrated
    )
    idata = build(spec, data, draws, record, prior, log_priors(driver.engine.model, draws))
    if data.unphased and not is_interrupted and not settings.prior_only:
        idata["haplotypes"] = _haplotypes(driver, draws)
    if data.plastid and not is_interrupted and not settings.prior_only:
        from allopp_ppl.results.summaries.mothers import mothers

        found = mothers(Posterior(idata), data.plastid, settings.plastid_theta, seed)
        idata.attrs["run"] = json.dumps(record | {"plastid": found})
    if settings.predictive and not is_interrupted and not settings.prior_only:
        for name, group in predictive_groups(Posterior(idata), spec, seed, lambda: bool(interrupts.first)).items():
            idata[name] = group
    return Result(idata)


def _tested(result: "Result", hypotheses: list[str], progress: Progress) -> "Result":
    """That a Bayes factor cannot be had must not cost the run its results."""
    try:
        return result.with_hypotheses(*hypotheses) if hypotheses else result
    except InputError as error:
        progress.say(f"Warning: {error}")
        return result


def _quick_result(engine: Engine, settings: Settings) -> "Result":
    from allopp_ppl.results.inference_data import build
    from allopp_ppl.results.result import Result

    began = time.monotonic()
    seed = secrets.randbelow(2**31) if settings.seed is None else settings.seed
    draws = quick_draws(engine, seed)
    described = identity_of(engine.model, engine.data, replace(settings, chains=1), seed)["settings"]
    outcome = {
        "converged": False,
        "stopped": "quick",
        "warmup_finished": False,
        "convergence": {"ess": 0.0, "r_hat": None, "slowest": "nothing was sampled"},
        "seconds": {"compile": time.monotonic() - began, "warmup": 0.0, "sampling": 0.0},
        "sweeps": {"warmup": 0, "sampling": 0, "thin": 1},
        "moves": {},
    }
    return Result(build(engine.model.spec, engine.data, draws, outcome | _record(engine, settings, described, False)))


def _earlier(engine: Engine, source: Path) -> list[Earlier]:
    from allopp_ppl.results.earlier import earlier_draws
    from allopp_ppl.results.inference_data import read_netcdf
    from allopp_ppl.results.posterior import Posterior

    stored = read_netcdf(source if source.is_file() else source / folder.POSTERIOR)
    return earlier_draws(Posterior(stored), engine.model.spec, engine.data, str(source))


@described(Settings, load)
def run(data: Any, **keywords: Any) -> "Result":
    """Sample the posterior until it has converged. An interrupt returns the draws so far.

    `data` is a `Dataset`, or else a folder or file that is read with the keywords of `load`.
    """
    reading = {name: value for name, value in taken_for(load, keywords).items() if value is not False}
    settings = Settings(**keywords)
    if not isinstance(data, Dataset):
        data = load(data, **reading)
    elif given := {name: value for name, value in reading.items() if value is not None and np.size(value)}:
        if too_late := sorted(given.keys() - CHOICES):
            raise InputError(f"{' and '.join(too_late)}: this acts while the data are read. Give it to `load`.")
        data = chosen_from(data, **given)
    return analyse(data, settings, time.monotonic(), Interrupts())


def analyse(data: Dataset, settings: Settings, began: float, interrupts: Interrupts) -> "Result":
    """`max_time` counts from `began`, a reading of `time.monotonic`."""
    if settings.hosts is not None:
        join_hosts(settings.hosts)
    progress = Progress(settings.progress)
    deadline = began + (np.inf if settings.max_time is None else settings.max_time)

    # A resumed run keeps the model and the chains that it was started with.
    priors = resolve_priors(settings.priors)
    readings = readings_for(data, settings, priors.preset)
    checkpoint = Path(settings.out, folder.CHECKPOINT) if settings.out is not None and settings.resume else None
    if checkpoint and (checkpoint / storage.STATE_FILE).exists():
        started = storage.read_checkpoint(checkpoint)[0]["identity"]["settings"]
        settings = replace(format_1.as_started(settings, started), chains=settings.chains or started["chains"])
        if settings.reads in (None, "auto"):
            readings = dict.fromkeys(readings, PHASED)
            readings |= {(species, name): reading for species, name, reading in started.get("unphased", [])}
    haplotypes = with_haplotypes(data, readings)
    model = choose_model(haplotypes, settings, priors)
    settings = with_cores_filled(model.spec, haplotypes, settings)
    engine = Engine(model, haplotypes, settings)
    if settings.start_from is not None:
        engine.earlier = _earlier(engine, Path(settings.start_from))

    with ExitStack() as stack:
        # Only the first host writes to the user's folder. The others work on copies.
        out = settings.out if engine.is_first_host else None
        place = Path(stack.enter_context(tempfile.TemporaryDirectory()) if out is None else out)
        stack.enter_context(folder.claimed(place))
        if out is None and checkpoint and checkpoint.is_dir():
            shutil.copytree(checkpoint, place / folder.CHECKPOINT)
        resuming = folder.will_resume(place, settings.resume, settings.overwrite)

        of_backbone = backbone_remarks(engine.model.spec.taxa, list(engine.model.species), settings)
        doubts = doubts_about_reads(data, settings, readings) + too_long(engine.model.spec, haplotypes, settings)
        for line in (repr(data), *remarks(data), *of_backbone, *(f"Warning: {line}" for line in doubts)):
            progress.say(line)
        if settings.quick:
            result = _quick_result(engine, settings)
            if out is not None:
                folder.clear(place)
                result.save(place)
            return result
        if settings.resume and not resuming:
            progress.say("There is no checkpoint yet, so the run starts afresh.")
        driver = Driver(engine, settings, place / folder.CHECKPOINT, progress, resuming)
        if not resuming:
            folder.clear(place)  # only now, when nothing more can refuse the run

        # From here on, a signal lets the results be written first.
        stack.enter_context(interrupts.noted())
        stopped = driver.run(deadline, interrupts)
        progress.say("Summarising ...")
        result = _tested(_result(driver, stopped, deadline, interrupts), settings.hypotheses, progress)
        if out is not None:
            result.save(place)
    return result


def demo_data() -> Dataset:
    """The simulated data set that ships with the package: two diploids, and two tetraploids of one origin."""
    with resources.as_file(resources.files("allopp_ppl") / "demo") as path:
        return load(path)
