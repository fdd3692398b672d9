"""The `allopp` command: a thin layer over the Python interface."""

import io
import json
import os
import signal
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

import allopp_ppl as allopp
from allopp_ppl.arguments import build_parser
from allopp_ppl.errors import AlloppError, InputError
from allopp_ppl.execution import shards_for, usable_cores
from allopp_ppl.settings import Settings, units_of

Options = dict[str, Any]


def _take(options: Options, *names: str) -> Options:
    return {name: options.pop(name) for name in names if name in options}


def _load(options: Options) -> "allopp.Dataset":
    return allopp.load(
        options.pop("data"),
        **_take(options, "samples", "ignore_unlisted", "alleles", "partitions", "exclude_locus", "thin_clones"),
    )


def _claim_cores(settings: Settings, loci: int) -> None:
    """JAX shows a CPU as one device unless it is told otherwise before its first use."""
    import jax

    cores = usable_cores()
    if settings.device == "cpu" and (settings.shard or shards_for(cores, settings.chains, loci) > 1):
        is_set = "JAX_NUM_CPU_DEVICES" in os.environ or "platform_device_count" in os.environ.get("XLA_FLAGS", "")
        with suppress(RuntimeError):  # a program that calls `main` may have used JAX already
            if not is_set:
                jax.config.update("jax_num_cpu_devices", cores)


def _join_hosts(address: str, count: str, index: str) -> None:
    import jax

    if not (count.isdecimal() and index.isdecimal() and int(index) < int(count)):
        raise InputError("--hosts takes HOST:PORT, the number of processes, and this one's index from 0.")
    jax.distributed.initialize(address, int(count), int(index), coordinator_bind_address=address)


def _analyse(data: "allopp.Dataset", options: Options) -> int:
    from allopp_ppl.analysis import analyse
    from allopp_ppl.runs.progress import Progress

    hosts = options.pop("hosts", None)
    out, priors, progress = options.pop("out"), options.pop("priors", None), Progress(not options.pop("quiet", False))
    units = units_of(options.pop("mutation_rate", None), options.pop("generation_time", None))
    switches = {
        name: options.pop(name, name == "predictive") for name in ("resume", "overwrite", "sample_prior", "predictive")
    }
    settings = Settings(**{**options, "locus_models": dict(options.get("locus_models", ()))})
    _claim_cores(settings, len(data.loci))
    if hosts:
        _join_hosts(*hosts)
    began = time.monotonic() - max(time.time() - psutil.Process().create_time(), 0.0)
    result = analyse(data, settings, out, priors, units, progress, began, **switches)
    print(f"\n{result}\n\nThe results are in {out}. Open {Path(out, 'report.html')} in a browser.")
    stopped = result.to_dict()["stopped"]
    return 128 + signal.Signals[stopped] if stopped.startswith("SIG") else 0


def run(options: Options) -> int:
    return _analyse(_load(options), options)


def demo(options: Options) -> int:
    print("The demo's data were simulated: the tetraploids y and z come from one hybridization of a with b.")
    return _analyse(allopp.demo_data(), {"seed": 1, **options})


def check(options: Options) -> int:
    from allopp_ppl.data import limits
    from allopp_ppl.data.advice import description, remarks

    data, as_json, everything = _load(options), options.get("json"), options.get("verbose", False)
    limits.check_subgenomes(sum(data.subgenomes.values()))
    print(json.dumps(data.to_dict()) if as_json else description(data, everything) + "\n")
    for line in remarks(data, everything):
        print(line, file=sys.stderr if as_json else sys.stdout)
    return 0


def init(options: Options) -> int:
    first = Path(options["data"][0])
    table = allopp.draft_samples(**{"out": (first if first.is_dir() else first.parent) / "samples.tsv", **options})
    print(
        f"Wrote {table}. Its individuals, species and ploidies are guesses: correct them, empty the column `guess`, and run `allopp check`."
    )
    return 0


def summarize(options: Options) -> int:
    from allopp_ppl.runs.folder import claimed

    results, first = [allopp.load_result(each) for each in options["folder"]], Path(options["folder"][0])
    if len(results) > 1 and "out" not in options:
        raise InputError("Joining runs needs --out DIR, a new folder for the whole.")
    result, own = (
        allopp.join_results(results) if len(results) > 1 else results[0],
        first if first.is_dir() else first.parent,
    )
    folder = Path(options.get("out", own))
    is_new = len(results) > 1 or folder.resolve() != own.resolve()
    if is_new and any(Path(folder, name).exists() for name in ("posterior.nc", "summary.json", "checkpoint")):
        raise InputError(f"{folder}: it already holds the results of a run. Choose another --out.")
    if units := units_of(options.get("mutation_rate"), options.get("generation_time")):
        result = result.with_units(**units)
    with claimed(folder):
        if "export_alignments" in options or "min_probability" in options:
            result.export_alignments(
                options.get("export_alignments", folder / "phased"), **_take(options, "min_probability")
            )
        (result.save if is_new else result.write_summaries)(folder, options.get("figures", ()))
    print(result)
    return 0


def simulate(options: Options) -> int:
    if "sites" in options:
        options["sites"] = min(options["sites"]), max(options["sites"])
    simulation = allopp.simulate(**options)
    print(f"{simulation.data!r}\nWrote {options['out']}. The truth is in its truth.json.")
    return 0


def study(options: Options) -> int:
    print(allopp.study(**options).round({"cpu_seconds": 1}).to_string(index=False))
    return 0


def main(arguments: Sequence[str] | None = None) -> int:
    options = vars(build_parser().parse_args(arguments))
    command = {each.__name__: each for each in (run, demo, check, init, summarize, simulate, study)}[
        options.pop("command")
    ]
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        return command(options)
    except AlloppError as error:
        text = "\n".join(error.problems) if options.get("verbose") and isinstance(error, InputError) else error
        print(f"allopp: error: {text}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except MemoryError:
        print("allopp: error: out of memory. Use fewer loci, or a machine with more memory.", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("allopp: interrupted. To go on with a run, repeat the command with --resume.", file=sys.stderr)
        return 130
    except BrokenPipeError:  # as when the output goes to `head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    finally:
        signal.signal(signal.SIGTERM, before)
