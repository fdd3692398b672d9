"""The priors that a user may choose."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from numbers import Real
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.distributions import Distribution, constraints

from allopp_ppl.errors import InputError
from allopp_ppl.spec import READ_SITES, STRAY_SITES

if TYPE_CHECKING:
    from allopp_ppl.model.parameters import Parameters

Prior: TypeAlias = Distribution | Callable[[], Distribution] | None

PRESETS = ("default", "starbeast", "beast")
# Arguments, not distributions: making one starts JAX, which a run with a cached sampler can put off.
DEFAULTS: dict[str, tuple[Any, ...]] = {
    "eta": ("LogNormal", -6.0, 1.5),
    "lambda_": ("LogNormal", 4.6, 2.0),
    "clock_rate": ("LogNormal", 0.0, 1.0),
    "kappa": ("LogNormal", 1.0, 1.25),
    "frequencies": ("Dirichlet", [1.0] * 4),
    "exchangeabilities": ("Dirichlet", [1.0] * 6),
    "gamma_shape": ("Exponential", 1.0),
    "invariant_share": ("Uniform", 0.0, 1.0),
    "clock_sd": ("Exponential", 3.0),
    "lineage_sd": ("Exponential", 4.0),
    "same_subgenome_rate": ("Beta", 1.0, 30.0),
    "other_species_rate": ("Beta", 1.0, 200.0),
    "paralogue_rate": ("Beta", 1.0, 200.0),
    "flow_share": ("Beta", 1.0, 1.0),
    "switch_rate": ("Beta", 0.2, 1.0),
    "missed_rate": ("Beta", 1.0, 9.0),
}
STARBEAST = {"eta": ("LogUniform", 1e-6, 1.0), "lambda_": ("LogUniform", 0.1, 1e5), "clock_rate": ("Gamma", 0.1, 0.1)}
SIMPLEX_SIZES = {"frequencies": 4, "exchangeabilities": 6}


@dataclass(frozen=True, kw_only=True, eq=False)
class Priors:
    """Priors for a run. Whatever is left out comes from `preset`: "default", "starbeast" or "beast".

    A prior is a NumPyro distribution, or a function without arguments that returns one. Such a function may sample
    sites of its own, which makes the prior hierarchical. Priors of a locus's parameters hold for every locus.

    `scenarios` gives the probabilities of A, B and C, `hybridizations` those of 1, 2, ... hybridizations, and `flows` those of
    0, 1, ... flows. `extra` is called inside the model with the current `Parameters`, and may add NumPyro factors and sites.
    """

    preset: str = "default"
    eta: Prior = None
    lambda_: Prior = None
    clock_rate: Prior = None
    kappa: Prior = None
    frequencies: Prior = None
    exchangeabilities: Prior = None
    gamma_shape: Prior = None
    invariant_share: Prior = None
    clock_sd: Prior = None
    lineage_sd: Prior = None
    same_subgenome_rate: Prior = None
    other_species_rate: Prior = None
    paralogue_rate: Prior = None
    flow_share: Prior = None
    switch_rate: Prior = None
    missed_rate: Prior = None
    tip_shape: float = 4.0
    rootward_shape: float = 2.0
    hybrid_shape: float = 1.0
    scenarios: Sequence[float] | None = None
    hybridizations: Sequence[float] | None = None
    flows: Sequence[float] | None = None
    extra: "Callable[[Parameters], None] | None" = None

    def __post_init__(self) -> None:
        if self.preset not in PRESETS:
            raise InputError(f"There is no preset of priors called {self.preset!r}. Choose from {', '.join(PRESETS)}.")
        for name in DEFAULTS:
            if (prior := getattr(self, name)) is not None:
                is_function = callable(prior) and not isinstance(prior, Distribution | type)
                _check_support(name, handlers.seed(prior, 0)() if is_function else prior)
        for name in ("tip_shape", "rootward_shape", "hybrid_shape"):
            shape = getattr(self, name)
            if not isinstance(shape, Real) or not 0 < float(shape) < np.inf:
                raise InputError(f"The prior's {name} is {shape!r}. Give a positive number.")
        for name, size in (("scenarios", 3), ("hybridizations", None), ("flows", None)):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, _probabilities(name, getattr(self, name), size))
        if self.extra is not None and not callable(self.extra):
            raise InputError("The prior's extra must be a function of one argument, the current parameters.")

    def _preset(self, name: str) -> tuple[Any, ...]:
        return STARBEAST.get(name, DEFAULTS[name]) if self.preset == "starbeast" else DEFAULTS[name]

    def distribution(self, name: str) -> Distribution:
        """The prior in force for one of the fields. Call it inside a model if that prior is hierarchical."""
        prior = getattr(self, name)
        if prior is None:
            family, *arguments = self._preset(name)
            return getattr(dist, family)(*(np.array(x) if isinstance(x, list) else x for x in arguments))
        return prior if isinstance(prior, Distribution) else prior()

    @property
    def scenario_chances(self) -> np.ndarray | None:
        """The stated probabilities of A, B and C, if any."""
        return None if self.scenarios is None else np.array(self.scenarios)

    @property
    def number_of_hybridizations(self) -> Sequence[float] | str | None:
        """The stated probabilities of 1, 2, ... hybridizations, or "beast" for BEAST's weight."""
        return "beast" if self.hybridizations is None and self.preset == "beast" else self.hybridizations

    @property
    def is_plain(self) -> bool:
        """Whether `describe` says all there is to say, as it cannot for a user's functions and classes."""
        stated = [prior for name in DEFAULTS if (prior := getattr(self, name)) is not None]
        return self.extra is None and all(type(prior).__module__ == dist.LogNormal.__module__ for prior in stated)

    def describe(self) -> dict[str, str]:
        """Each prior in a few words, as results record it."""
        described = {}
        for field in fields(self):
            value = getattr(self, field.name)
            if value is None and field.name in DEFAULTS:
                family, *arguments = self._preset(field.name)
                described[field.name] = f"{family}({', '.join(map(str, arguments))})"
            elif value is not None:
                described[field.name] = describe_value(value)
        return {name.rstrip("_"): text for name, text in described.items()}


def describe_value(value: Any) -> str:
    """A description can never hold all that code depends on, so resuming also compares densities."""
    if isinstance(value, Distribution):
        names = dict.fromkeys([*value.arg_constraints, "base_dist"])
        parts = (f"{name}={describe_value(getattr(value, name))}" for name in names if _is_shown(value, name))
        return f"{type(value).__name__}({', '.join(parts)})"
    if code := getattr(value, "__code__", None):
        held = [cell.cell_contents for cell in value.__closure__ or ()]
        held += [*(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values()]
        held += [value.__globals__.get(name) for name in code.co_names]
        plain = [x if isinstance(x, Real) else describe_value(x) for x in (*code.co_consts, *held) if _is_plain(x)]
        return f"function {value.__name__} ({hashlib.sha256(repr((code.co_names, plain)).encode()).hexdigest()[:8]})"
    if callable(value):
        return getattr(value, "description", f"function {type(value).__name__}")
    if isinstance(value, tuple) and any(isinstance(part, str) for part in value):
        return repr(value)
    return value if isinstance(value, str) else str(np.asarray(value, float).tolist())


def _is_shown(prior: Distribution, name: str) -> bool:
    """A LogNormal is built on a Normal, but its own arguments say it all. A truncated distribution's do not."""
    return hasattr(prior, name) and (
        name != "base_dist" or not prior.arg_constraints or "Truncated" in type(prior).__name__
    )


def _is_plain(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(isinstance(part, Real | str) for part in value)
    return isinstance(value, Real | str | Distribution)


def _probabilities(name: str, values: Any, size: int | None) -> tuple[float, ...]:
    try:
        chances = np.array(values, float)
    except (TypeError, ValueError):
        chances = np.array([])
    right_shape = chances.ndim == 1 and len(chances) == (size or len(chances))
    if not right_shape or not np.isfinite(chances).all() or (chances < 0).any() or chances.sum() <= 0:
        raise InputError(f"The prior's {name} is {values!r}. Give {size or 'a list of'} probabilities, not all zero.")
    return tuple(
        np.trim_zeros(chances / chances.sum(), "b").tolist() if size is None else (chances / chances.sum()).tolist()
    )


def _check_support(name: str, prior: Any) -> None:
    refusal = f"The prior for {name.rstrip('_')}"
    if not isinstance(prior, Distribution):
        raise InputError(f"{refusal} is {prior!r}. Give a NumPyro distribution, such as dist.LogNormal(0, 1).")
    refusal += f", {type(prior).__name__},"
    if size := SIMPLEX_SIZES.get(name):
        if not isinstance(prior.support, type(constraints.simplex)) or prior.shape() != (size,):
            raise InputError(f"{refusal} must have the support of {size} shares that sum to 1, as a Dirichlet has.")
        return
    low = getattr(prior.support, "lower_bound", -np.inf)
    high = getattr(prior.support, "upper_bound", np.inf)
    limit = 1 if name in ("invariant_share", "flow_share", *STRAY_SITES, *READ_SITES) else np.inf
    if prior.is_discrete or np.any(np.asarray(low) < 0) or np.any(np.asarray(high) > limit):
        wanted = "numbers from 0 to 1, as Beta is" if limit == 1 else "positive real numbers, as LogNormal or Gamma is"
        raise InputError(f"{refusal} has the support {prior.support}. It must be over {wanted}.")
    if prior.shape() != ():
        raise InputError(f"{refusal} has the shape {prior.shape()}. Give a distribution of one number.")
