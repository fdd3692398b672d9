"""What each command takes and does: a thin layer over the Python interface."""

import json
import os
import sys
import time
from argparse import ArgumentParser
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import psutil

import allopp_ppl as allopp
from allopp_ppl.arguments import add_flags
from allopp_ppl.errors import InputError, StorageError
from allopp_ppl.machine import usable_cores
from allopp_ppl.options import Option, taken_for
from allopp_ppl.settings import (
    AGES,
    FIGURE_FORMATS,
    GENERATION_TIME,
    HYPOTHESIS,
    MODEL,
    MUTATION_RATE,
    RATE_RANGE,
    ROOT_AGE,
    RUNNING,
    TWO_CLOCKS,
    Settings,
    units_of,
)


def _print(text: object, to_errors: bool = False) -> None:
    try:
        print(text, file=sys.stderr if to_errors else sys.stdout, flush=True)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise StorageError(f"the output cannot be written ({error.strerror}).") from None


def _settings(options: dict[str, Any]) -> Settings:
    by_locus = dict(options.pop("locus_models", ()))
    return Settings(locus_models=by_locus, **options)


def _claim_cores(settings: Settings, loci: int) -> None:
    """JAX shows a CPU as one device unless it is told otherwise before its first use."""
    import jax

    from allopp_ppl.plan.plan import shards_for

    cores = usable_cores()
    if settings.device == "cpu" and (settings.shard or shards_for(cores, settings.chain_count, loci) > 1):
        is_set = "JAX_NUM_CPU_DEVICES" in os.environ or "platform_device_count" in os.environ.get("XLA_FLAGS", "")
        with suppress(RuntimeError):  # a program that calls `main` may have used JAX already
            if not is_set:
                jax.config.update("jax_num_cpu_devices", cores)


def _analyse(data: "allopp.Dataset", settings: Settings) -> int:
    from allopp_ppl.analysis import analyse
    from allopp_ppl.runs.interrupts import Interrupts

    _claim_cores(settings, len(data.loci))
    began = time.monotonic() - max(time.time() - psutil.Process().create_time(), 0.0)
    interrupts = Interrupts()
    result = analyse(data, settings, began, interrupts)
    _print(
        f"\n{result}\n\nThe results are in {settings.out}. Open {Path(settings.out or '', 'report.html')} in a browser."
    )
    return 128 + interrupts.first if interrupts.first else 0


def run(data: list[str], **options: Any) -> int:
    reading = taken_for(allopp.load, options)
    settings = _settings(options)
    return _analyse(allopp.load(data, **reading), settings)


def demo(**options: Any) -> int:
    _print("The demo's data were simulated: the tetraploids y and z come from one hybridization of a with b.")
    return _analyse(allopp.demo_data(), _settings({"seed": 1} | options))


def check(
    data: list[str],
    verbose: Annotated[bool, Option("list every locus, problem and warning")] = False,
    as_json: Annotated[bool, Option("print what was read as JSON", flag="--json")] = False,
    **options: Any,
) -> int:
    from allopp_ppl.configuration.preflight import preflight
    from allopp_ppl.data.advice import description, reads_table, remarks

    loaded = allopp.load(data, **taken_for(allopp.load, options))
    _print(json.dumps(loaded.to_dict()) if as_json else description(loaded, verbose) + "\n")
    for line in remarks(loaded, verbose):
        _print(line, as_json)
    readings, forecast = preflight(loaded, _settings(options))
    if not as_json:
        _print(f"\n{reads_table(loaded, readings, verbose)}\n")
    for line in forecast:
        _print(line, as_json)
    return 0


def init(data: list[str], **options: Any) -> int:
    first = Path(data[0])
    options.setdefault("out", (first if first.is_dir() else first.parent) / "samples.tsv")
    table = allopp.draft_samples(data, **options)
    _print(
        f"Wrote {table}. Its individuals, species and ploidies are guesses: correct them, empty the column `guess`, and run `allopp check`."
    )
    return 0


def summarize(
    runs: list[str],
    out: Annotated[str | None, Option("where to write; by default that folder, but needed to join runs", "DIR")] = None,
    figures: Annotated[
        Sequence[str], Option("write every plot to DIR/figures in these formats", choices=FIGURE_FORMATS)
    ] = (),
    export_alignments: Annotated[
        str | None,
        Option("write the alignments labelled by subgenome, an ASTRAL map and a concatenated matrix", "FOLDER"),
    ] = None,
    min_probability: Annotated[
        float | None, Option("set aside the sequences whose subgenome is less sure; by default 0.95", "P")
    ] = None,
    mutation_rate: Annotated[float | None, MUTATION_RATE] = None,
    generation_time: Annotated[float | None, GENERATION_TIME] = None,
    root_age: Annotated[Sequence[float] | None, ROOT_AGE] = None,
    rate_range: Annotated[Sequence[float] | None, RATE_RANGE] = None,
    ages: Annotated[str | None, AGES] = None,
    hypothesis: Annotated[Sequence[str], HYPOTHESIS] = (),
) -> int:
    from allopp_ppl.runs.folder import claimed

    results = [allopp.load_result(each) for each in runs]
    if len(results) > 1 and out is None:
        raise InputError("Joining runs needs --out DIR, a new folder for the whole.")
    result = allopp.join_results(results) if len(results) > 1 else results[0]
    own = Path(runs[0]) if Path(runs[0]).is_dir() else Path(runs[0]).parent
    folder = own if out is None else Path(out)
    is_new = len(results) > 1 or folder.resolve() != own.resolve()
    if is_new and any(Path(folder, name).exists() for name in ("posterior.nc", "summary.json", "checkpoint")):
        raise InputError(f"{folder}: it already holds the results of a run. Choose another --out.")
    if units := units_of(mutation_rate, generation_time):
        result = result.with_units(**units)
    if root_age or rate_range or ages:
        if units:
            raise InputError(TWO_CLOCKS)
        result = result.with_ages(root_age, rate_range, ages)
    if hypothesis:
        result = result.with_hypotheses(*hypothesis)
    with claimed(folder):
        if export_alignments is not None or min_probability is not None:
            least = [] if min_probability is None else [min_probability]
            result.export_alignments(folder / "phased" if export_alignments is None else export_alignments, *least)
        (result.save if is_new else result.write_summaries)(folder, figures)
    _print(result)
    return 0


def simulate(**options: Any) -> int:
    if "sites" in options:
        options["sites"] = min(options["sites"]), max(options["sites"])
    simulation = allopp.simulate(**options)
    _print(f"{simulation.data!r}\nWrote {options['out']}. The truth is in its truth.json.")
    return 0


def study(**options: Any) -> int:
    _print(allopp.study(**options).round({"cpu_seconds": 1}).to_string(index=False))
    return 0


def _add_data(parser: ArgumentParser, reader: Callable[..., Any]) -> None:
    parser.add_argument(
        "data", nargs="+", metavar="DATA", help="a folder of alignments, alignment files, or a BEAST XML file"
    )
    add_flags(parser, reader)


def _for_run(parser: ArgumentParser) -> None:
    _add_data(parser, allopp.load)
    add_flags(parser, Settings, required=["out"])


def _for_check(parser: ArgumentParser) -> None:
    _add_data(parser, allopp.load)
    add_flags(parser, Settings, MODEL)
    add_flags(parser, check)


def _for_summarize(parser: ArgumentParser) -> None:
    words = "a run's folder, or several runs of one analysis to join as further chains"
    parser.add_argument("runs", nargs="+", metavar="DIR", help=words)
    add_flags(parser, summarize)


def _for_simulate(parser: ArgumentParser) -> None:
    words = "A1, B1, C1, A3, B3, C3, prior, or (extended) Newick or a file of it"
    parser.add_argument("network", metavar="SCENARIO|NETWORK", help=words)
    add_flags(parser, allopp.simulate, required=["out"])


class Command(NamedTuple):
    purpose: str
    perform: Callable[..., int]
    add_arguments: Callable[[ArgumentParser], None]


COMMANDS = {
    "run": Command("infer the species history", run, _for_run),
    "check": Command("read the data, show them, and warn of trouble", check, _for_check),
    "init": Command(
        "draft a samples table from the sequence names", init, lambda parser: _add_data(parser, allopp.draft_samples)
    ),
    "summarize": Command("make the summaries again from posterior.nc, or join several runs", summarize, _for_summarize),
    "simulate": Command("simulate a data set", simulate, _for_simulate),
    "study": Command(
        "count how often simulated histories are recovered",
        study,
        lambda parser: add_flags(parser, allopp.study, required=["out"]),
    ),
    "demo": Command(
        "analyse a small simulated data set", demo, lambda parser: add_flags(parser, Settings, RUNNING, ["out"])
    ),
}
