"""Compile a function once, and keep the executable in the user's cache folder.

JAX's own persistent cache is a global switch, and is consulted only after several seconds of tracing. This one is
keyed by the package's source and the model's description, so a second run skips the tracing too.
"""

import gc
import hashlib
import os
import pickle
import platform
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib.utils
import numpyro
import platformdirs
from filelock import FileLock
from jax.experimental import serialize_executable

from allopp_ppl.files import replacing

CACHE_BYTES = 2_000_000_000
IN_MEMORY = 8
FATAL = 3  # a level of XLA's log
SOURCE_FRAMES = "jax_traceback_in_locations_limit"
TRACED = (
    "thresholds.py",
    "spec.py",
    "runs/devices.py",
    *(f"{name}/**/*.py" for name in ("trees", "model", "moves", "sampler")),
)
ENTRY = "[0-9a-f]" * 32 + ".xla"  # the cache deletes no other file
DIGEST_BYTES = 32
# Library calls and threads cost more than they save on arrays this small, and the chains have the cores already.
UNWANTED_PASSES = ["cpu-parallel-task-assigner", "tree_reduction_rewriter"]
if jax.__version_info__ < (0, 11):
    UNWANTED_PASSES += ["cse_barrier_expander"]  # it would drop the barriers of `arrays.once`
    # These take a round of simplification for each level of nested loops, and a sweep gains nothing by them.
    UNWANTED_PASSES += ["simplify-while-loops", "while-loop-invariant-code-motion", "while-loop-constant-sinking"]
    UNWANTED_PASSES += ["simplify-conditional", "reshape-mover"]
SMALL_LOOPS = "small-while-loop-hoisting"
CPU_OPTIONS = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
    "xla_backend_optimization_level": 1,  # this and the older emitters compile in 60% of the time, and run as fast
    **({"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}),
    "xla_disable_hlo_passes": ",".join(UNWANTED_PASSES),
}

_loaded: dict[str, Any] = {}
_tracing = threading.RLock()
_quieting = threading.Lock()
_quiet: list[bool] = []  # one for each compilation under way


def cache_folder() -> Path:
    return Path(os.environ.get("ALLOPP_CACHE_DIR") or platformdirs.user_cache_path("allopp-ppl"))


def source_files() -> list[Path]:
    """Those from which a compiled function can be traced."""
    package = Path(__file__).parents[1]
    return sorted(file for pattern in TRACED for file in package.glob(pattern))


@cache
def _environment() -> str:
    """All that an executable depends on besides the model. Machines on a cluster share a home, but not a processor."""
    digest = hashlib.sha256()
    for file in source_files():
        digest.update(file.read_bytes())
    processor = platform.machine()
    with suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        processor += next(line for line in lines if line.startswith(("flags", "Features")))
    versions = platform.python_version(), jax.__version__, jaxlib.__version__, numpyro.__version__
    return repr((digest.hexdigest(), processor, versions, CPU_OPTIONS, os.environ.get("XLA_FLAGS")))


@contextmanager
def _tracing_quickly() -> Iterator[None]:
    """A quarter of tracing would go to collecting garbage that is not there, and to noting each operation's source line."""
    with _tracing:  # the switches are the whole process's
        collects = gc.isenabled()
        frames = jax.config.values[SOURCE_FRAMES]
        gc.disable()
        jax.config.update(SOURCE_FRAMES, 0)
        try:
            yield
        finally:
            jax.config.update(SOURCE_FRAMES, frames)
            if collects:
                gc.enable()


@contextmanager
def _without_banners() -> Iterator[None]:
    """After two minutes XLA logs an error that asks the user to file a bug. A real failure is an exception."""
    if jax.config.values["jax_logging_level"] not in (None, "NOTSET"):  # the user wants XLA's log
        yield
        return
    with _quieting:
        _quiet.append(True)
        jaxlib.utils.absl_set_min_log_level(FATAL)
    try:
        yield
    finally:
        with _quieting:
            _quiet.pop()
            if not _quiet:
                jaxlib.utils.absl_set_min_log_level(int(os.environ.get("TF_CPP_MIN_LOG_LEVEL", 1)))


def _after_failure(options: dict[str, Any], message: str) -> dict[str, Any]:
    """Options with which the compilation may succeed."""
    passes = options.get("xla_disable_hlo_passes", "")
    # XLA makes one kernel of any loop whose arrays are tiny, and then fails if it holds a barrier. Only XLA knows which loops
    # those are, and the pass saves an eighth of a small sweep's time, so it is given up only then.
    if "opt-barrier" in message and passes and SMALL_LOOPS not in passes:
        return options | {"xla_disable_hlo_passes": f"{passes},{SMALL_LOOPS}"}
    return {name: value for name, value in options.items() if name not in message}  # a later XLA may have dropped one


def _compile(lowered: Any, device: Any, seldom: bool) -> Any:
    options = CPU_OPTIONS | ({"xla_backend_optimization_level": 0} if seldom else {})
    options = options if device.platform == "cpu" else {}
    while True:
        try:
            with _without_banners():
                return lowered.compile(options)
        except jax.errors.JaxRuntimeError as error:
            others = _after_failure(options, str(error))
            if others == options:
                raise
            options = others


def _load(file: Path, devices: list[Any]) -> Any:
    content = file.read_bytes()
    payload = content[DIGEST_BYTES:]
    if hashlib.sha256(payload).digest() != content[:DIGEST_BYTES]:
        raise ValueError("damaged code must not be run")
    code, inputs, outputs = pickle.loads(payload)
    executable = serialize_executable.deserialize_and_load(
        code, inputs, outputs, backend=devices[0].client, execution_devices=devices
    )
    with suppress(OSError):  # the cache may be read-only
        file.touch()
    return executable


def _store(file: Path, executable: Any) -> None:
    payload = pickle.dumps(serialize_executable.serialize(executable))
    with replacing(file) as part:
        part.write_bytes(hashlib.sha256(payload).digest() + payload)
    total = 0
    for kept in sorted(file.parent.glob(ENTRY), key=lambda each: -each.stat().st_mtime):
        total += kept.stat().st_size
        if total > CACHE_BYTES:
            kept.unlink()


def _through_cache(file: Path, make: Callable[[], Any], devices: list[Any]) -> Any:
    """The cache only saves time: whatever goes wrong with it, the function is compiled."""
    lock = FileLock(file.with_suffix(".lock"), timeout=600)  # of several workers, one compiles and the others wait
    with suppress(OSError, NotImplementedError):
        file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock.acquire()
    try:
        with suppress(Exception):
            return _load(file, devices)
        executable = make()
        with suppress(Exception):
            _store(file, executable)
        return executable
    finally:
        lock.release()


def compile_once(
    function: Callable[..., Any],
    arguments: tuple,
    description: str | None,
    devices: list[Any],
    seldom: bool = False,
    meanwhile: Callable[[Any], None] | None = None,
) -> Any:
    """`description` must determine the function. Without one, it is traced to find out what it is. A function that is
    `seldom` called is not optimised. If it must be compiled, `meanwhile` is called with the shapes of its results."""

    @cache
    def lowered() -> Any:
        with jax.default_device(devices[0]), _tracing_quickly():
            return jax.jit(function).lower(*arguments)

    def make() -> Any:
        if meanwhile is None:
            return _compile(lowered(), devices[0], seldom)
        with ThreadPoolExecutor(1) as pool:
            executable = pool.submit(_compile, lowered(), devices[0], seldom)
            meanwhile(lowered().out_info)
            return executable.result()

    # A callback is a pointer to a function of this process, whose code the traced text does not show.
    spans_hosts = len({device.process_index for device in devices}) > 1
    if spans_hosts or (description is None and "callback" in lowered().as_text(debug_info=False)):
        return make()
    shapes = jax.tree.map(lambda x: (x.shape, str(x.dtype)), arguments)
    identity = repr((_environment(), description or lowered().as_text(), shapes, str(devices), devices[0].device_kind))
    key = hashlib.sha256(identity.encode()).hexdigest()[:32]
    if key not in _loaded:
        for old in list(_loaded)[: max(0, len(_loaded) + 1 - IN_MEMORY)]:
            _loaded.pop(old, None)
        _loaded[key] = _through_cache(cache_folder() / f"{key}.xla", make, devices)
    return _loaded[key]
