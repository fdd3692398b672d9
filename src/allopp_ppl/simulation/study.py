"""A grid of simulated analyses, run on Dask. Each is saved as it ends, so a study can be stopped and started again."""

import hashlib
import json
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from itertools import product
from os import PathLike
from pathlib import Path
from typing import Annotated, Any

import pandas as pd

from allopp_ppl.data.formats.text import read_text
from allopp_ppl.data.table.cells import write_table
from allopp_ppl.errors import AlloppError, InputError
from allopp_ppl.files import replacing
from allopp_ppl.ledger import Ledger
from allopp_ppl.machine import usable_cores
from allopp_ppl.model.priors import PRESETS
from allopp_ppl.options import Option, check_choice, check_number, described
from allopp_ppl.runs.folder import claimed
from allopp_ppl.runs.progress import Progress
from allopp_ppl.settings import PROGRESS, SPECIES_MODEL, Settings
from allopp_ppl.simulation.cluster import local_cluster
from allopp_ppl.simulation.networks import SCENARIOS
from allopp_ppl.simulation.scoring import analyse
from allopp_ppl.simulation.simulate import MISSING, simulate

CELL = ["scenario", "theta", "loci", "individuals", "model"]
PAPERS_THETAS = (0.004, 0.008, 0.016)  # the last only with one tetraploid
TABLES = ("analyses.tsv", "counts.tsv")


def _digest(*values: Any) -> str:
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()


def _tasks(grid: dict[str, Any], common: dict[str, Any], seed: int) -> Iterator[dict[str, Any]]:
    """Those of one shape come together, so that a worker keeps its compiled sampler. Both models see the same data."""
    for loci, individuals, model, scenario in product(
        grid["loci"], grid["individuals"], grid["models"], grid["scenarios"]
    ):
        network = read_text(Path(scenario), []) if os.path.isfile(scenario) else scenario
        for theta in grid["thetas"] or PAPERS_THETAS[: 3 if scenario in ("A1", "B1", "C1") else 2]:
            design = {"loci": loci, "individuals": individuals, "theta": theta}
            Settings(model=model, target_ess=common["target_ess"], max_time=common["max_time"])
            check_number("loci", loci, 1)
            # One locus is simulated now, so that bad input is refused before any work is sent out.
            simulate(network, **{**design, "loci": 1}, sites=common["sites"], missing=common["missing"], seed=0)
            for replicate in range(1, grid["replicates"] + 1):
                own_seed = int(_digest(seed, network, design, replicate)[:8], 16)
                yield {
                    "scenario": scenario,
                    "network": network,
                    **design,
                    "model": model,
                    "replicate": replicate,
                    "seed": own_seed,
                    **common,
                }


def _run(tasks: dict[Path, dict[str, Any]], scheduler: str | None, workers: int | None, progress: Progress) -> None:
    from distributed import Client, as_completed

    with ExitStack() as stack:
        address = scheduler or stack.enter_context(local_cluster(workers or usable_cores()))
        try:
            client = stack.enter_context(Client(address, set_as_default=False))
        except (OSError, ValueError) as error:
            raise InputError(f"--scheduler {scheduler}: cannot connect ({error}). Check that it is running.") from None
        path_of = {
            client.submit(analyse, task, priority=-order): path for order, (path, task) in enumerate(tasks.items())
        }
        failures = []
        for done, future in enumerate(as_completed(path_of, loop=client.loop), 1):
            path = path_of.pop(future)
            try:
                row = {**tasks[path], **future.result()}
            except Exception as error:
                failures.append(error)
                continue
            with replacing(path) as part:
                part.write_text(json.dumps(row))
            progress.update(done / len(tasks), f"{done} of {len(tasks)} analyses done", None)
    progress.close()
    if failures:
        raise AlloppError(
            f"{len(failures)} analyses failed, the first with: {failures[0]}\nThe others are saved. Run the study again to retry."
        )


def _saved(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_text()))
    except (OSError, ValueError):
        raise AlloppError(
            f"{path}: this analysis was removed or damaged. Delete it if it is there, and run the study again to make up for it."
        ) from None


@described()
def study(
    out: Annotated[str | PathLike[str], Option("the folder for analyses.tsv and counts.tsv", "DIR")],
    *,
    scenarios: Annotated[
        Sequence[str], Option("names from A1 to C3, or (extended) Newick or files of it", "SCENARIO|NETWORK")
    ] = tuple(SCENARIOS),
    loci: Annotated[Sequence[int], Option("their numbers", "G")] = (1, 3, 9),
    individuals: Annotated[Sequence[int], Option("their numbers in each species", "N")] = (1, 3),
    thetas: Annotated[Sequence[float] | None, Option("population sizes; by default the paper's", "X")] = None,
    models: Annotated[Sequence[str], SPECIES_MODEL] = ("net", "mul"),
    replicates: Annotated[int, Option("in each cell", "N")] = 20,
    sites: Annotated[int, Option("of each locus", "N")] = 500,
    missing: Annotated[float, MISSING] = 0.0,
    priors: Annotated[str, Option("a preset's name", "PRESET")] = "starbeast",
    target_ess: Annotated[int, Option("at which each analysis stops", "N")] = 100,
    max_time: Annotated[float, Option("after which it stops in any case", "SECONDS")] = 60.0,
    seed: Annotated[int, Option("from which each replicate's follows", "N")] = 1,
    scheduler: Annotated[
        str | None, Option("a Dask scheduler; by default a cluster is started on this machine", "ADDRESS")
    ] = None,
    workers: Annotated[
        int | None, Option("of that cluster; by default one for each core that the job was given", "N")
    ] = None,
    progress: Annotated[bool, PROGRESS] = True,
) -> pd.DataFrame:
    """Count how often the true topology is recovered in each cell of a grid. The defaults are the paper's 3,600 analyses.

    Analyses that did not converge are scored too, and counted. The table returned is that of `counts.tsv`.
    """
    out = Path(out)
    shown = Progress(progress)
    check_number("replicates", replicates, 1, 100_000)
    check_choice("priors", priors, PRESETS)
    grid = {
        "scenarios": list(map(str, scenarios)),
        "loci": loci,
        "individuals": individuals,
        "thetas": thetas,
        "models": models,
        "replicates": replicates,
    }
    common = {
        "sites": sites,
        "missing": missing,
        "priors": priors,
        "target_ess": target_ess,
        "max_time": float(max_time),
    }

    # Each analysis has a file named by all that determines it, so a restart skips those that are done.
    tasks = {out / "analyses" / f"{_digest(task)[:20]}.json": task for task in _tasks(grid, common, seed)}
    with claimed(out):
        has_analyses = any(out.glob(f"analyses/{'[0-9a-f]' * 20}.json"))
        Ledger(out, TABLES if has_analyses else ()).claim(dict.fromkeys(TABLES))
        waiting = {path: task for path, task in tasks.items() if not path.exists()}
        shown.say(f"{len(tasks)} analyses, of which {len(tasks) - len(waiting)} are done already.")
        if waiting:
            _run(waiting, scheduler, workers, shown)

        # The tables are made afresh from all of those files.
        rows = pd.DataFrame([_saved(path) for path in tasks]).drop(columns="network").sort_values([*CELL, "replicate"])
        sums = {name: (name, "sum") for name in ("strict", "relaxed", "not_converged", "cpu_seconds")}
        counts = (
            rows.assign(not_converged=~rows["converged"])
            .groupby(CELL, as_index=False)
            .agg(analyses=("strict", "size"), **sums)
        )
        for name, table in zip(TABLES, (rows, counts.round({"cpu_seconds": 1})), strict=True):
            with replacing(out / name) as part:
                write_table(part, [table.columns, *table.itertuples(index=False)])
    return counts
