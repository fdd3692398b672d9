"""Independent runs of the same data and model, joined as further chains."""

import json
from typing import Any

import numpy as np
import xarray as xr

from allopp_ppl.errors import InputError
from allopp_ppl.results.inference_data import RESULT_FORMAT, aligned
from allopp_ppl.results.posterior import Posterior
from allopp_ppl.results.subgenomes import BY_SEGMENT
from allopp_ppl.runs.convergence import judge

OF_THE_RUN = ("chains", "warmup", "seed", "target_ess", "draws", "max_time", "device")
BY_DRAW = ("posterior", "sample_stats", "log_likelihood", "trees", "log_prior")


def _check(runs: list[Posterior]) -> None:
    first = runs[0]
    for number, run in enumerate(runs[1:], 2):
        names = (first.settings.keys() | run.settings.keys()) - set(OF_THE_RUN)
        differences = sorted(name for name in names if first.settings.get(name) != run.settings.get(name))
        if (run.data.fingerprints(), run.data.subgenomes) != (first.data.fingerprints(), first.data.subgenomes):
            differences.insert(0, "data")
        if differences:
            raise InputError(
                f"Run {number} differs from the first in its {', '.join(differences)}. Join only runs of one analysis."
            )
    seeds = [seed for run in runs for seed in run.record.get("seeds", [run.record["seed"]])]
    if len(set(seeds)) < len(seeds):
        raise InputError(
            "Two of these runs have the same seed, and so the same chains. Give each run a --seed of its own."
        )
    if not all(run.record["warmup_finished"] for run in runs):
        raise InputError("One of these runs stopped during warm-up. Finish it with --resume, or leave it out.")


def _moves(runs: list[Posterior]) -> dict[str, dict[str, float]]:
    totals: dict[str, Any] = {}
    for name, row in (item for run in runs for item in run.record["moves"].items()):
        totals[name] = totals.get(name, 0) + np.array(
            [row["tried"], row["tried"] * row["acceptance"], row["not_a_number"]]
        )
    return {
        name: {"tried": int(x[0]), "acceptance": float(x[1] / x[0]), "not_a_number": int(x[2])}
        for name, x in totals.items()
    }


def joined(runs: list[Posterior]) -> xr.DataTree:
    """Longer runs are thinned evenly to the length of the shortest. The prior, the mothers and the checks of fit are the first run's.
    Inferred haplotypes are dropped, since the subgenomes get new names."""
    _check(runs)
    first = runs[0]
    length = min(run.shape[1] for run in runs)

    # Set the chains side by side.
    groups = {name: group for name, group in first.groups.items() if name not in (*BY_DRAW, "haplotypes")}
    for name in (name for name in BY_DRAW if all(name in run.groups for run in runs)):
        parts = [
            run.groups[name].isel(draw=np.linspace(0, run.shape[1] - 1, length).round().astype(int)) for run in runs
        ]
        whole = xr.concat(
            [part.assign_coords(draw=np.arange(length)) for part in parts], "chain", data_vars="all", join="exact"
        )
        groups[name] = whole.assign_coords(chain=np.arange(whole.sizes["chain"]))

    # Each run named the subgenomes in its own way, so they are aligned again.
    trees = groups["trees"]
    posterior = groups["posterior"]
    draws = {
        name: trees[name].values for name in (*BY_SEGMENT, "parent", "height", "tip_of", "flow_tips") if name in trees
    }
    draws = aligned(first.taxa, {**draws, "site:theta_tip": posterior["theta_tip"].values})
    groups["trees"] = trees.assign(
        {name: (trees[name].dims, values) for name, values in draws.items() if name in trees}
    )
    groups["posterior"] = posterior.assign(theta_tip=(posterior["theta_tip"].dims, draws["site:theta_tip"]))

    # Judge convergence afresh, over all the chains.
    record = {name: value for name, value in first.record.items() if name != "hypotheses"} | {
        "settings": first.settings | {"chains": trees.sizes["chain"]},
        "seeds": [seed for run in runs for seed in run.record.get("seeds", [run.record["seed"]])],
        "seconds": {phase: sum(run.record["seconds"][phase] for run in runs) for phase in first.record["seconds"]},
        "moves": _moves(runs),
    }
    attrs = {**first.idata.attrs, "format_version": RESULT_FORMAT, "run": json.dumps(record)}
    idata = xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})
    verdict = judge(Posterior(idata).evidence())
    record |= {
        "converged": verdict.meets(first.settings["target_ess"]),
        "convergence": verdict.record(),
        "stopped": "joined",
    }
    idata.attrs["run"] = json.dumps(record)
    return idata
