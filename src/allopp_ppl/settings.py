"""What a user asks of a run. Nothing here imports JAX."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

from allopp_ppl.errors import InputError

FIGURE_FORMATS = ("pdf", "svg", "png")


def check_number(name: str, value: object, low: float, high: float = math.inf, whole: bool = True) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral if whole else Real) or not low <= float(value) <= high:
        span = f"from {low:g} to {high:g}" if high < math.inf else f"of at least {low:g}"
        raise InputError(f"--{name.replace('_', '-')} is {value!r}. Give a {'whole ' * whole}number {span}.")


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"--{name.replace('_', '-')} is {value!r}. Choose from {', '.join(choices)}.")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The keyword arguments of `allopp_ppl.run`, each of which is also a flag of `allopp run`. See docs/running.md."""

    model: str = "net"
    network_prior: str | None = None
    hybridizations: int | str | None = None
    root: str | None = None
    strays: str | bool | None = None
    substitution: str = "hky"
    gamma_categories: int = 1
    invariant_sites: bool = False
    clock: str = "strict"
    locus_models: Mapping[str, str] | None = None
    reference_locus: str | None = None
    prior_only: bool = False
    chains: int = 2
    target_ess: int | None = None
    draws: int | None = None
    warmup: int | None = None
    max_time: float | None = None
    seed: int | None = None
    device: str = "cpu"
    shard: bool = False

    def __post_init__(self) -> None:
        check_choice("model", self.model, ("net", "mul"))
        check_choice("device", self.device, ("cpu", "gpu"))
        check_choice("clock", self.clock, ("strict", "relaxed"))
        if self.network_prior is not None:
            check_choice("network_prior", self.network_prior, ("birth-death", "events"))
        if self.root is not None:
            check_choice("root", self.root, ("free", "diploids"))
        if isinstance(self.strays, bool):
            object.__setattr__(self, "strays", "on" if self.strays else "off")
        if self.strays is not None:
            check_choice("strays", self.strays, ("on", "off"))
        if self.hybridizations not in (None, "infer"):
            check_number("hybridizations", self.hybridizations, 1)
        check_number("gamma_categories", self.gamma_categories, 0, 16)
        check_number("chains", self.chains, 1, 256)
        for name, low, high in (("target_ess", 1, 1e7), ("draws", 1, 1e9), ("warmup", 0, 1e9), ("seed", 0, math.inf)):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name), low, high)
        if self.max_time is not None:
            check_number("max_time", self.max_time, 0, whole=False)
        if self.draws is not None and self.target_ess is not None:
            raise InputError("--draws and --target-ess are two ways to end a run. Give only one.")

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Settings":
        """From those of a function's arguments that are settings."""
        return cls(**{field.name: arguments[field.name] for field in fields(cls) if field.name in arguments})

    @property
    def target(self) -> int:
        return self.target_ess or 200


def units_of(mutation_rate: float | None, generation_time: float | None) -> dict[str, float] | None:
    if mutation_rate is None:
        if generation_time is not None:
            raise InputError("--generation-time needs --mutation-rate too.")
        return None
    generation_time = 1.0 if generation_time is None else generation_time
    check_number("mutation_rate", mutation_rate, 1e-20, 1, whole=False)
    check_number("generation_time", generation_time, 1e-6, 1e6, whole=False)
    return {"mutation_rate": float(mutation_rate), "generation_time": float(generation_time)}
