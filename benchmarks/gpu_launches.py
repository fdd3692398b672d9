"""What one sweep of a batch of chains would ask of an H100, counted on a machine that has no GPU.

usage: python benchmarks/gpu_launches.py DATA [--chains 16] [--hlo FILE] [flags of `allopp run`]

A *launch* is one kernel. At a *wait* the host needs a result from the GPU before it can launch more: at every branch, and at every
test of a loop whose length is not known in advance. Such a loop's trips, and the branches' shares, come from a run on the CPU.
Without one no run is needed, and each branch counts as its dearest way.

It needs Python 3.12 or later, `ptxas` on the PATH, and jax-cuda13-pjrt and jax-cuda13-plugin in the version of jax.
"""

import argparse
import json
import os
import re
import time
import traceback
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from unittest import mock

os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"  # compiling needs neither cuDNN nor a driver

import jax
import numpy as np
from jax.experimental import topologies

CARD = """
gpu_device_info {
  core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98 threads_per_warp: 32 threads_per_block_limit: 1024
  threads_per_core_limit: 2048 registers_per_block_limit: 65536 registers_per_core_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448 shared_memory_per_core: 233472
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  l2_cache_size: 52428800 device_memory_size: 83751862272 memory_bandwidth: 3350000000000
  cuda_compute_capability { major: 9 }
}
platform_name: 'CUDA' runtime_version { major: 13 } dnn_version_info { major: 9 minor: 22 }
"""
# None of these changes which kernels there are.
QUICKLY = {
    "xla_gpu_autotune_level": 0,
    "xla_gpu_disable_gpuasm_optimizations": True,
    "xla_backend_optimization_level": 0,
}
KERNEL = re.compile(r" (fusion|custom-call|sort|copy)\(")
CONTROL = re.compile(r" (while|conditional|call)\(")
SWEEPS = 2  # on the CPU


def naming_an_h100() -> AbstractContextManager:
    """Pallas asks the machine which card it has. Before JAX 0.11 it takes an H100 for granted if there is none."""
    asks = [name for name in ("jax._src.gpu_info", "jax._src.pallas.triton.gpu_info") if find_spec(name)]
    return mock.patch(f"{asks[0]}.get_device_kind", return_value="NVIDIA H100 80GB HBM3") if asks else nullcontext()


def compiled_for_h100(function: Callable[..., Any], *arguments: Any) -> Any:
    device = topologies.get_topology_desc("h100", "cuda", target_config=CARD, topology="1x1x1").devices[0]
    there = jax.sharding.NamedSharding(jax.sharding.Mesh([device], "card"), jax.sharding.PartitionSpec())
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=there), arguments)
    with naming_an_h100():
        began = time.monotonic()
        lowered = jax.jit(function).lower(*shapes)
    print(f"traced in {time.monotonic() - began:.0f} s", flush=True)
    compiled = lowered.compile(QUICKLY)
    print(f"compiled after {time.monotonic() - began:.0f} s", flush=True)
    return compiled


@contextmanager
def labelled(counts: Counter | None = None) -> Iterator[None]:
    """Name each loop and branch by the lines that lead to it. With `counts`, a run counts how often it and its parts are entered."""

    def counted(function: Callable[..., Any], key: tuple) -> Callable[..., Any]:
        def part(*arguments: Any) -> Any:
            if counts is not None:
                jax.debug.callback(lambda: counts.update([key]))
            return function(*arguments)

        return part

    def wrapped(original: Callable[..., Any], places: tuple[int, ...]) -> Callable[..., Any]:
        def control(*given: Any, **keywords: Any) -> Any:
            if original.__name__ == "fori_loop" and not any(isinstance(x, jax.core.Tracer) for x in given[:2]):
                return original(*given, **keywords)
            lines = [
                (x.f_code.co_name, line)
                for x, line in traceback.walk_stack(None)
                if "allopp_ppl" in x.f_code.co_filename
            ]
            label = f"site{zlib.crc32(repr(lines).encode())}"
            arguments = list(given)
            for way, place in enumerate(places):
                if callable(own := arguments[place]):
                    arguments[place] = counted(own, (label, way))
                else:
                    arguments[place] = [counted(each, (label, k)) for k, each in enumerate(own)]
            with jax.named_scope(label):
                return counted(lambda: original(*arguments, **keywords), (label, "entered"))()

        return control

    jax.clear_caches()
    with ExitStack() as stack:
        for name, places in (("while_loop", (1,)), ("fori_loop", (2,)), ("cond", (2, 1)), ("switch", (1,))):
            stack.enter_context(mock.patch.object(jax.lax, name, wrapped(getattr(jax.lax, name), places)))
        yield


def census(hlo: str, run: Callable[[], Counter]) -> Counter:
    """The launches and the waits, each by the outermost named scope that holds it. `run` is called only if it is needed."""
    bodies = dict(re.findall(r"^((?:ENTRY )?%\S+) .*\{\n((?:  .*\n)*)\}", hlo, re.M))
    loops = re.findall(r"^.* while\(.*$", hlo, re.M)
    counts = run() if any("known_trip_count" not in line for line in loops) else None

    def mean_entries(line: str, way: int) -> float:
        assert counts is not None
        label = re.findall(r"site\d+", line)[-1]
        return counts[label, way] / max(counts[label, "entered"], 1)

    def scope_of(line: str) -> str:
        path = re.search(r'op_name="([^"]*)', line)
        names = [re.sub(r"^(\w+\()+|\)+$", "", name) for name in path[1].split("/")[1:-1]] if path else []
        return next(
            (name for name in names if not re.fullmatch(r"|while|body|cond|closed_call|branch.*|site\d+", name)), ""
        )

    @cache
    def cost_of(name: str) -> Counter:
        total: Counter = Counter()
        for line in bodies[name].splitlines():
            scope = scope_of(line)
            parts: list[tuple[str, float]] = []
            kind = control[1] if (control := CONTROL.search(line)) else None
            if kind == "while":
                known = re.search(r'known_trip_count":\{"n":"(\d+)', line)
                trips = int(known[1]) if known else mean_entries(line, 0)
                parts = [(re.search(r"body=(%[\w.-]+)", line)[1], trips)]
                if not known:
                    parts.append((re.search(r"condition=(%[\w.-]+)", line)[1], trips + 1))
                    total["waits", scope] += trips + 1
            elif kind == "conditional":
                ways = re.findall(r"%[\w.-]+", " ".join(re.findall(r"_computations?=(\{.*?\}|\S+)", line)))
                ways = ways[::-1] if "true_computation" in line else ways
                total["waits", scope] += 1
                if counts is None or not re.search(r"site\d+", line):
                    parts = [(max(ways, key=lambda way: cost_of(way).total()), 1)]
                else:
                    parts = [(way, mean_entries(line, k)) for k, way in enumerate(ways)]
            elif kind == "call":
                parts = [(re.search(r"to_apply=(%[\w.-]+)", line)[1], 1)]
            elif KERNEL.search(line):
                total["launches", scope] += 1
            for part, times in parts:
                for (what, own), count in cost_of(part).items():
                    total[what, scope or own] += times * count
        return total

    return cost_of(next(name for name in bodies if name.startswith("ENTRY")))


def sweep_of(model: Any) -> Callable[..., Any]:
    """One sweep and its draw, with the loops over the sweeps left out."""
    from allopp_ppl.runs.devices import CHAIN_AXES
    from allopp_ppl.sampler.draws import draw_of
    from allopp_ppl.sampler.schedule import schedule_of
    from allopp_ppl.sampler.sweep import sweep
    from allopp_ppl.trees.arrays import hints_for

    def of_chain(chain: Any, loci: Any, warmup: Any) -> Any:
        with hints_for(model.plan.on_gpu):
            chain = sweep(chain, model, loci, schedule_of(model.plan), warmup)
            return chain, draw_of(model, chain)

    return jax.vmap(of_chain, (CHAIN_AXES, None, None), (CHAIN_AXES, 0))


def main(folder: Path, chains: int, hlo_file: Path | None, flags: list[str]) -> None:
    import allopp_ppl as allopp
    from allopp_ppl.arguments import add_flags
    from allopp_ppl.configuration.choice import choose_model
    from allopp_ppl.runs.devices import stacked
    from allopp_ppl.sampler.starts.start import begin, draw_start
    from allopp_ppl.settings import Settings

    parser = argparse.ArgumentParser(argument_default=argparse.SUPPRESS)
    add_flags(parser, Settings)
    data = allopp.load(folder, ignore_unlisted=True)
    model = choose_model(data, Settings(**vars(parser.parse_args(flags))), allopp.Priors())
    model = model.with_plan(data, device="gpu", chains=chains)
    on_cpu = model.planned(on_gpu=False)
    loci = model.plan.pack(data)
    start = draw_start(np.random.default_rng(1), model, data, loci)
    shapes = jax.eval_shape(lambda: begin(on_cpu, *jax.tree.map(jax.numpy.asarray, (loci, start))))
    like = stacked([jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)] * chains)
    no_warmup = np.zeros((), int)

    def run() -> Counter:
        chain = jax.device_get(jax.jit(lambda loci, start: begin(on_cpu, loci, start))(loci, start))
        batch = stacked([chain._replace(seed=np.uint64(k)) for k in range(chains)])
        counts: Counter = Counter()
        with labelled(counts):
            advance = jax.jit(sweep_of(on_cpu))
            for _ in range(SWEEPS):
                batch, _ = jax.block_until_ready(advance(batch, loci, no_warmup))
        return counts

    with labelled():
        compiled = compiled_for_h100(sweep_of(model), like, loci, no_warmup)
    if hlo_file:
        hlo_file.write_text(compiled.as_text())
    print(f"working memory: {compiled.memory_analysis().temp_size_in_bytes / chains / 1e6:.1f} MB a chain")
    report(census(compiled.as_text(), run))


def report(costs: Counter) -> None:
    for (what, scope), count in costs.most_common():
        if count >= costs.total() / 200 or what == "waits":
            print(f"{count:9.0f} {what:9}{scope or 'the rest'}")
    totals = {kind: round(sum(n for (what, _), n in costs.items() if what == kind)) for kind in ("launches", "waits")}
    print(json.dumps(totals))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False
    )
    parser.add_argument("data", type=Path)
    parser.add_argument("--chains", type=int, default=16)
    parser.add_argument("--hlo", type=Path, help="keep the compiled program, as text")
    options, flags = parser.parse_known_args()
    with jax.enable_x64(True):
        main(options.data, options.chains, options.hlo, flags)
