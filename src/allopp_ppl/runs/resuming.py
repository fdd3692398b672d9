"""What must stay the same when a run is resumed."""

from typing import Any

from allopp_ppl.configuration.choice import describe_model
from allopp_ppl.data.dataset import Dataset
from allopp_ppl.errors import InputError
from allopp_ppl.model.joint import Model
from allopp_ppl.settings import Settings


def identity_of(model: Model, data: Dataset, settings: Settings, seed: int) -> dict[str, Any]:
    sampling = {"prior_only": settings.prior_only, "chains": settings.chains, "warmup": settings.warmup, "seed": seed}
    return {"settings": describe_model(model, data) | sampling, "ploidy": data.species, "loci": data.fingerprints()}


def _changes(before: dict[str, Any], now: dict[str, Any], prefix: str) -> list[str]:
    changes = []
    for name in sorted(before.keys() | now.keys()):
        old, new = before.get(name), now.get(name)
        if isinstance(old, dict) and isinstance(new, dict):
            changes += _changes(old, new, f"{prefix}{name}: ")
        elif old != new:
            changes.append(f"{prefix}{name} was {old!r} and is now {new!r}")
    return changes


def check_unchanged(before: dict[str, Any], now: dict[str, Any], folder: str) -> None:
    flags = [{name.replace("_", "-"): value for name, value in each["settings"].items()} for each in (before, now)]
    changes = _changes(flags[0], flags[1], "the setting ") + _changes(before["ploidy"], now["ploidy"], "the ploidy of ")
    for name in sorted(before["loci"].keys() | now["loci"].keys()):
        if (old := before["loci"].get(name)) != (new := now["loci"].get(name)):
            what = "is new" if old is None else "is gone" if new is None else "has other sequences or samples"
            changes.append(f"the data have changed: the locus {name} {what}")
    if changes:
        raise InputError(
            *(f"{folder}: cannot resume, because {change}. Undo that, or choose another --out." for change in changes)
        )
