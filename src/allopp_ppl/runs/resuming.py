"""What must stay the same when a run is resumed."""

from typing import Any

import jax
import numpy as np

from allopp_ppl.configuration.choice import describe_model
from allopp_ppl.data.dataset import Dataset
from allopp_ppl.errors import InputError
from allopp_ppl.model.joint import Model
from allopp_ppl.model.terms.standard import PRIOR
from allopp_ppl.moves.chain import Chain
from allopp_ppl.runs import format_1, storage
from allopp_ppl.runs.engine import Engine
from allopp_ppl.sampler.starts.start import Start
from allopp_ppl.settings import Settings
from allopp_ppl.spec import HISTORY_SITES
from allopp_ppl.trees.gene_tree import GeneTree
from allopp_ppl.trees.species_tree import History, spread
from allopp_ppl.trees.taxa import Taxa


def identity_of(model: Model, data: Dataset, settings: Settings, seed: int) -> dict[str, Any]:
    chains = settings.chain_count
    sampling = {"prior_only": settings.prior_only, "chains": chains, "warmup": settings.warmup, "seed": seed}
    return {
        "settings": describe_model(model, data) | sampling,
        "ploidy": data.species,
        "subgenomes": data.subgenomes,
        "loci": data.fingerprints(),
    }


def _changes(before: dict[str, Any], now: dict[str, Any], prefix: str) -> list[str]:
    changes = []
    for name in sorted(before.keys() | now.keys()):
        old = before.get(name)
        new = now.get(name)
        if isinstance(old, dict) and isinstance(new, dict):
            changes += _changes(old, new, f"{prefix}{name}: ")
        elif old != new:
            changes.append(f"{prefix}{name} was {old!r} and is now {new!r}")
    return changes


def _check_unchanged(before: dict[str, Any], now: dict[str, Any], folder: str) -> None:
    flags = [{name.replace("_", "-"): value for name, value in each["settings"].items()} for each in (before, now)]
    changes = _changes(flags[0], flags[1], "the setting ") + _changes(before["ploidy"], now["ploidy"], "the ploidy of ")
    changes += _changes(before["subgenomes"], now["subgenomes"], "the number of subgenomes of ")
    for name in sorted(before["loci"].keys() | now["loci"].keys()):
        if (old := before["loci"].get(name)) != (new := now["loci"].get(name)):
            what = "is new" if old is None else "is gone" if new is None else "has other sequences or samples"
            changes.append(f"the data have changed: the locus {name} {what}")
    if changes:
        raise InputError(
            *(f"{folder}: cannot resume, because {change}. Undo that, or choose another --out." for change in changes)
        )


def _identity_in(record: dict[str, Any], now: dict[str, Any]) -> dict[str, Any]:
    identity = record["identity"]
    settings = format_1.with_released_model(identity["settings"])
    if record["format"] > 1:
        return {**identity, "settings": settings}
    # Format 1 described functions and truncated distributions in other words. Their densities are compared below.
    vague = {name for name, text in settings["priors"].items() if "function " in text or "Truncated" in text}
    settings["priors"] = settings["priors"] | {name: now["settings"]["priors"].get(name) or "set" for name in vague}
    subgenomes = {name: ploidy // 2 for name, ploidy in identity["ploidy"].items()}
    return {**identity, "settings": settings, "subgenomes": subgenomes}


def check_identity(record: dict[str, Any], now: dict[str, Any], folder: str) -> None:
    _check_unchanged(_identity_in(record, now), now, folder)


def _start_at(engine: Engine, fresh: Chain, stored: dict[str, np.ndarray], version: int) -> Start:
    taxa = engine.model.spec.taxa
    sites = {name.removeprefix("sites/"): value for name, value in stored.items() if name.startswith("sites/")}
    if version == 1:
        history = History(*format_1.history_of_state(taxa, stored))  # type: ignore[arg-type]
    else:
        topology = jax.tree.map_with_path(
            lambda path, _: stored["topology/" + storage.name_of(path)], fresh.state.topology
        )
        with jax.enable_x64(True):
            history = jax.device_get(jax.jit(spread, static_argnums=0)(taxa, topology, sites))
    genes = GeneTree._make(stored.get(f"genes/{name}", leaf) for name, leaf in fresh.state.genes._asdict().items())
    guesses = {name: value for name, value in sites.items() if name not in HISTORY_SITES}
    return Start(
        fresh.seed, history, genes, guesses, (fresh.tuning.suspicion, fresh.tuning.neighbour), stored.get("haplotypes")
    )


def resumed_chains(
    engine: Engine, fresh: list[Chain], record: dict[str, Any], arrays: dict[str, np.ndarray], folder: str
) -> list[Chain]:
    """No description holds all that a user's code depends on, so each stored state's log prior is worked out again."""
    chains = []
    for k, chain in enumerate(fresh):
        stored = {name.removeprefix(f"{k}/state/"): x for name, x in arrays.items() if name.startswith(f"{k}/state/")}
        start = _start_at(engine, chain, stored, record["format"])
        is_alike = all(
            name in start.guesses and np.shape(start.guesses[name]) == np.shape(x)
            for name, x in chain.state.sites.items()
            if name not in HISTORY_SITES
        )
        again = engine.begin(start) if is_alike and start.guesses.keys() <= chain.state.sites.keys() else None
        log_prior = stored["log_prior" if record["format"] < 3 else f"terms/{PRIOR.name}"]
        if again is None or not np.isclose(again.state.terms[PRIOR.name], log_prior, rtol=1e-10, atol=1e-7):
            raise InputError(
                f"{folder}: cannot resume, because the priors have changed: the stored state no longer has the prior density "
                "that it had. Undo that, or choose another --out."
            )
        chains.append(again)
    # The state of format 1 has another layout. Format 2 lacks only the terms, which are those just computed.
    if record["format"] == 1:
        arrays = {name: values for name, values in arrays.items() if name.split("/")[1] != "state"}
    return storage.restore_chains(chains, arrays, record["moves"])


def resumed_draws(draws: storage.DrawFile, taxa: Taxa, version: int) -> None:
    if version == 1:
        old = draws.read() if draws.count else {}
        kept = {
            name: values for name, values in old.items() if name in ("parent", "height") or name not in format_1.BY_NODE
        }
        draws.rewrite(kept | format_1.segments_from_twins(taxa, old) if old else {})
