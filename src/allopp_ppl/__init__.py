"""Infer the origin of allopolyploid species from DNA alignments.

The names in `__all__` are the public interface. They load on first use, so that reading data does not wait for JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from allopp_ppl.analysis import demo_data, run
    from allopp_ppl.data.advice import warnings_about
    from allopp_ppl.data.dataset import Dataset
    from allopp_ppl.data.load import load
    from allopp_ppl.data.table.draft import draft_samples
    from allopp_ppl.errors import AlloppError, InputError
    from allopp_ppl.model.parameters import Parameters
    from allopp_ppl.model.priors import Priors
    from allopp_ppl.results.result import Result, join_results, load_result
    from allopp_ppl.sampler.kernel import AlloppKernel
    from allopp_ppl.simulation.simulate import Simulation, simulate
    from allopp_ppl.simulation.study import study

__all__ = [
    "AlloppError",
    "AlloppKernel",
    "Dataset",
    "InputError",
    "Parameters",
    "Priors",
    "Result",
    "Simulation",
    "demo_data",
    "draft_samples",
    "join_results",
    "load",
    "load_result",
    "run",
    "simulate",
    "study",
    "warnings_about",
]
_MODULES = {
    "analysis": ("demo_data", "run"),
    "data.advice": ("warnings_about",),
    "data.dataset": ("Dataset",),
    "data.table.draft": ("draft_samples",),
    "data.load": ("load",),
    "errors": ("AlloppError", "InputError"),
    "model.parameters": ("Parameters",),
    "model.priors": ("Priors",),
    "results.result": ("Result", "join_results", "load_result"),
    "sampler.kernel": ("AlloppKernel",),
    "simulation.simulate": ("Simulation", "simulate"),
    "simulation.study": ("study",),
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("allopp-ppl")
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
