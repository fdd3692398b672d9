"""Is the batched sampler right on this machine's GPU, and how fast? Without a GPU it runs on the CPU, slowly.

usage: python benchmarks/gpu.py [--data NAME ...] [--chains N ...] [--skip densities|reference|times ...]

It checks the densities against the CPU's plain paths, and a posterior against BEAST's. Then it times a sweep for each number of chains
beside one CPU core, and lists the ten costliest kernels. All samplers are first compiled side by side, a process to a core.
"""

import argparse
import json
import multiprocessing
import os
import shutil
import sys
import tempfile
import time
import timeit
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # several processes share the card

import jax
import numpy as np
from processes import ALLOPP, measure

import allopp_ppl as allopp
from allopp_ppl.configuration.choice import choose_model
from allopp_ppl.machine import usable_cores
from allopp_ppl.moves.chain import Chain
from allopp_ppl.moves.state import evaluate
from allopp_ppl.runs.engine import Engine
from allopp_ppl.settings import Settings

HERE = Path(__file__).parent
SAMPLES = HERE.parent / "tests" / "samples"
sys.path.append(str(HERE.parent / "tests" / "support"))
from beast_reference import z_scores  # noqa: E402

REFERENCE = "B3_3x1.net"
WARMUP = 30  # sweeps of the CPU's chain, whose cost depends on its tuning; a batch's does not
LARGEST_ERROR = 0.01  # of a term at a locus, as float32 allows


def on_device() -> dict:
    return {"device": "gpu" if jax.default_backend() == "gpu" else "cpu", "batch": True}


def prepared(folder: Path, chains: int | None) -> tuple[Engine, list[Chain]]:
    """A batch, or with None the CPU's own sampler for one chain."""
    data = allopp.load(folder)
    settings = Settings(chains=chains, **on_device()) if chains else Settings(chains=1)
    engine = Engine(choose_model(data, settings, allopp.Priors()), data, settings)
    return engine, engine.start_prepared(1, engine.chains)


def compile_batch(folder: Path, chains: int) -> float:
    began = time.monotonic()
    prepared(folder, chains)
    return time.monotonic() - began


def seconds_a_sweep(engine: Engine, chains: list[Chain], sweeps: int) -> float:
    """Without a call's fixed cost."""
    one, more = (
        min(timeit.repeat(lambda thin=thin: engine.advance(chains, 0, 1, thin), number=1, repeat=2))
        for thin in (1, 1 + sweeps)
    )
    return (more - one) / sweeps


def time_one_core(folder: Path) -> float:
    engine, chains = prepared(folder, None)
    return seconds_a_sweep(engine, engine.advance(chains, 1000, 1, WARMUP)[0], 4)


def check_reference() -> tuple[str, bool]:
    reference = json.loads((SAMPLES / "reference" / f"{REFERENCE}.json").read_text())
    folder = SAMPLES / REFERENCE.partition(".")[0]
    flags = f"{reference['flags']} --chains 16 --target-ess 600 --seed 1 --no-predictive --batch --device {on_device()['device']}"
    with tempfile.TemporaryDirectory() as out:
        measure(*ALLOPP, "run", folder, "--out", out, *flags.split())
        result = allopp.load_result(out)
    scores = z_scores(result, reference)
    worst = max(scores, key=lambda name: abs(scores[name]))
    words = f"{REFERENCE}: {len(scores)} figures, of which {worst} is furthest from BEAST's, at z = {scores[worst]:.1f}"
    return words, result.converged and abs(scores[worst]) < 4


def check_densities(folder: Path, chains: int) -> tuple[str, bool]:
    """The terms that the batch carries after two sweeps, against the same state's on the CPU, in float64."""
    engine, batch = prepared(folder, chains)
    states = [chain.state for chain in engine.advance(batch, 1000, 1, 2)[0]]
    plain = engine.model.with_plan(engine.data, fast_paths=False)
    with jax.enable_x64(True), jax.default_device(jax.devices("cpu")[0]):
        terms = jax.jit(lambda loci, state: evaluate(plain, loci, state).terms)
        errors = [jax.tree.map(np.subtract, terms(plain.plan.pack(engine.data), x), x.terms) for x in states[:4]]
    largest = {name: np.abs([each[name] for each in errors]).max() for name in errors[0]}
    words = ", ".join(f"{name} {error:.1g}" for name, error in largest.items())
    return f"{folder.name}: the largest errors are {words}", all(error < LARGEST_ERROR for error in largest.values())


def costliest_kernels(engine: Engine, chains: list[Chain]) -> list[str]:
    seconds: Counter[str] = Counter()
    launches: Counter[str] = Counter()
    with tempfile.TemporaryDirectory() as scratch:
        with jax.profiler.trace(scratch):
            engine.advance(chains, 0, 1, 1)
        profile = jax.profiler.ProfileData.from_file(str(next(Path(scratch).rglob("*.xplane.pb"))))
    for plane in profile.planes:
        for line in plane.lines:
            for event in line.events:
                on_card = plane.name.startswith("/device:GPU") and line.name.startswith("Stream")
                is_kernel = on_card if engine.plan.on_gpu else "hlo_op" in dict(event.stats)
                if is_kernel and not event.name.startswith(("while", "cond", "call")):
                    seconds[event.name] += event.duration_ns / 1e9
                    launches[event.name] += 1
    rows = [
        f"{own / seconds.total():5.1%} in {launches[name]:5} launches  {name}" for name, own in seconds.most_common(10)
    ]
    return [f"{launches.total()} launches in {1000 * seconds.total():.1f} ms", *rows]


def verdict(words: str, passes: bool) -> bool:
    print("pass" if passes else "FAIL", words, flush=True)
    return passes


def main(folders: list[Path], counts: list[int], skip: list[str]) -> bool:
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}", flush=True)
    timed = [] if "times" in skip else folders
    with ProcessPoolExecutor(usable_cores(), multiprocessing.get_context("spawn")) as pool:
        compiling = {(x, count): pool.submit(compile_batch, x, count) for x in timed[::-1] for count in counts}
        one_core = {folder: pool.submit(time_one_core, folder) for folder in timed}
        passed = [] if "reference" in skip else [verdict(*pool.submit(check_reference).result())]
    passed += [verdict(*check_densities(folder, counts[0])) for folder in folders if "densities" not in skip]

    for folder in timed:
        core = one_core[folder].result()
        print(f"\n{folder.name}: one core takes {1000 * core:.1f} ms a sweep\nchains  compile s  ms a sweep  in cores")
        kernels: list[str] = []
        for count in counts:
            try:
                compiled = compiling[folder, count].result()
                engine, chains = prepared(folder, count)
                seconds = seconds_a_sweep(engine, chains, 8 if engine.plan.on_gpu else 1)
            except allopp.AlloppError as error:
                print(f"{count:6}  {error}")
                continue
            print(f"{count:6}{compiled:11.0f}{1000 * seconds:12.1f}{count * core / seconds:10.1f}", flush=True)
            if count == max(each for each in counts if each <= max(64, counts[0])):
                kernels = [f"With {count} chains:", *costliest_kernels(engine, chains)]
        print(*kernels, sep="\n  ", flush=True)
    return all(passed)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", nargs="+", choices=["trio_clean", "genus20"], default=["trio_clean", "genus20"])
    parser.add_argument("--chains", type=int, nargs="+", help="by default 2 16 64 256, and on a CPU 2")
    parser.add_argument("--skip", nargs="+", choices=["densities", "reference", "times"], default=[])
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as work:
        for name in options.data:
            shutil.unpack_archive(HERE / "data" / f"{name}.tar.xz", work, filter="data")
        default = [2, 16, 64, 256] if jax.default_backend() == "gpu" else [2]
        sys.exit(not main([Path(work, name) for name in options.data], sorted(options.chains or default), options.skip))
