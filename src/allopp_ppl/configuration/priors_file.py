"""Priors from a preset's name or a TOML file."""

import tomllib
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import numpyro
import numpyro.distributions as dist

from allopp_ppl.data.formats.text import read_text, suggestion
from allopp_ppl.errors import InputError
from allopp_ppl.model.parameters import Parameters
from allopp_ppl.model.priors import DEFAULTS, PRESETS, Priors, describe_value

FAMILIES = [
    "Beta",
    "Dirichlet",
    "Exponential",
    "Gamma",
    "HalfCauchy",
    "HalfNormal",
    "InverseGamma",
    "LogNormal",
    "LogUniform",
    "Normal",
    "TruncatedNormal",
    "Uniform",
    "Weibull",
]
PLAIN_KEYS = ("preset", "tip_shape", "rootward_shape", "hybrid_shape", "scenarios", "hybridizations", "flows")
CALIBRATIONS = ("root_height", "hybridization_height", "origin_height")


def _distribution(key: str, table: Any) -> dist.Distribution:
    example = f'{key} = {{ distribution = "LogNormal", loc = -6, scale = 1.5 }}'
    if not isinstance(table, dict) or not isinstance(table.get("distribution"), str):
        raise InputError(f"{key} must name a distribution and its arguments, as in {example}")
    arguments = dict(table)
    family = next((name for name in FAMILIES if name.lower() == table["distribution"].lower()), None)
    if family is None:
        raise InputError(
            f"{key}: there is no distribution {table['distribution']!r}. Choose from {', '.join(FAMILIES)}."
        )
    del arguments["distribution"]
    try:
        values = {name: np.array(x, float) if isinstance(x, list) else float(x) for name, x in arguments.items()}
        if not all(np.isfinite(x).all() for x in values.values()) or np.any(
            values.get("low", -np.inf) >= values.get("high", np.inf)
        ):
            raise ValueError("they must be finite, with low below high")
        return getattr(dist, family)(**values, validate_args=True)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(
            f"{key}: the arguments do not suit {family} ({error}). Use NumPyro's names, as in {example}"
        ) from None


class _Calibrations:
    def __init__(self, table: dict[str, Any]) -> None:
        self.stated = {key: _distribution(key, table[key]) for key in CALIBRATIONS[:2] if key in table}
        origins = table.get("origin_height", [])
        if not isinstance(origins, list) or not all(
            isinstance(row, dict) and isinstance(row.get("species"), str) and isinstance(row.get("step", 0), int)
            for row in origins
        ):
            raise InputError(
                "write each origin's calibration under [[origin_height]], with its species and perhaps a step."
            )
        self.origins = {
            (row.pop("species"), row.pop("step", 0)): _distribution("origin_height", row) for row in origins
        }
        self.description = "; ".join(
            f"{name} ~ {describe_value(prior)}" for name, prior in [*self.stated.items(), *self.origins.items()]
        )

    def __call__(self, parameters: Parameters) -> None:
        for name, prior in self.stated.items():
            numpyro.sample(f"{name}_calibration", prior, obs=getattr(parameters, name))
        for number, (origin, prior) in enumerate(self.origins.items()):
            numpyro.sample(f"origin_calibration_{number}", prior, obs=parameters.origin_height(*origin))


def priors_from_toml(text: str, source: str) -> Priors:
    fields = {name.rstrip("_"): name for name in DEFAULTS}
    try:
        table = tomllib.loads(text)
        if unknown := [key for key in table if key not in (known := [*fields, *PLAIN_KEYS, *CALIBRATIONS])]:
            raise InputError(
                f"there is no prior called {unknown[0]!r}.{suggestion(unknown[0], known)} See docs/priors.md."
            )
        arguments = {key: table[key] for key in PLAIN_KEYS if key in table}
        arguments |= {field: _distribution(key, table[key]) for key, field in fields.items() if key in table}
        return Priors(**arguments, extra=_Calibrations(table) if table.keys() & CALIBRATIONS else None)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{source}: not valid TOML ({error}). See docs/priors.md for an example.") from None
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def resolve_priors(priors: Priors | str | PathLike[str] | None) -> Priors:
    if isinstance(priors, Priors):
        return priors
    if priors is None or priors in PRESETS:
        return Priors(preset=str(priors or "default"))
    if not isinstance(priors, str | PathLike) or not Path(priors).is_file():
        raise InputError(
            f"--priors: {str(priors)!r} is neither a file nor a preset. The presets are {', '.join(PRESETS)}."
        )
    return priors_from_toml(read_text(Path(priors), [], 1_000_000), str(priors))
