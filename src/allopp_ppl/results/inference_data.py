"""Draws as the DataTree that ArviZ takes, and that tree as `posterior.nc`. The file alone makes every other result."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from allopp_ppl.data.dataset import PHASED, Dataset, Locus, Sample
from allopp_ppl.errors import InputError
from allopp_ppl.results import subgenomes
from allopp_ppl.results.subgenomes import BY_SEGMENT
from allopp_ppl.results.twins import twins_from_segments
from allopp_ppl.runs.convergence import own_rates, scalars
from allopp_ppl.spec import HISTORY_SITES, LOCUS_SITES, ModelSpec
from allopp_ppl.trees.newick import tip_names
from allopp_ppl.trees.taxa import Taxa, species_order, subgenomes_for

RESULT_FORMAT = 2
Draws = dict[str, np.ndarray]
AXES = {"frequencies": {"base": list("ACGT")}, "exchangeabilities": {"exchange": ["AC", "AG", "AT", "CG", "CT", "GT"]}}
OWN_SITES = {*LOCUS_SITES, *HISTORY_SITES, "eta", "lambda", "lineage_sd", "switch_rate"}
OWN_AXES = {"chain", "draw", "locus", "species", "tip", "tetraploid", "earlier_origin", "base", "exchange", "mosaic"}
CONDITIONAL = (
    "Each locus's likelihood is conditional on its own sampled gene tree. It does not predict a locus that is left out, so "
    "az.loo and az.compare mean nothing here."
)


def aligned(taxa: Taxa, draws: Draws) -> Draws:
    """With the same names for the subgenomes in every draw, and with the arrays by node of the MUL-tree."""
    shape = draws["parent"].shape[:2]
    names = (*BY_SEGMENT, "parent", "height", "tip_of", "flow_tips", "site:theta_tip")
    flat = {name: draws[name].reshape(-1, *draws[name].shape[2:]) for name in names if name in draws}
    flat = subgenomes.renamed(taxa, flat, subgenomes.align(taxa, flat["parent"], flat["height"]))
    flat |= twins_from_segments(taxa, flat)
    return draws | {name: values.reshape(*shape, *values.shape[1:]) for name, values in flat.items()}


def _group(variables: dict[str, tuple[np.ndarray, dict[str, Any]]], attrs: dict[str, Any] | None = None) -> xr.Dataset:
    """From values with the axes chain and draw, and the labels (or None) of their other axes."""
    chains, draws = next(iter(variables.values()))[0].shape[:2]
    coords: dict[str, Any] = {"chain": np.arange(chains), "draw": np.arange(draws)}
    coords |= {axis: labels for _, axes in variables.values() for axis, labels in axes.items() if labels is not None}
    return xr.Dataset(
        {name: (("chain", "draw", *axes), values) for name, (values, axes) in variables.items()}, coords, attrs
    )


def _parameters(spec: ModelSpec, data: Dataset, draws: Draws) -> xr.Dataset:
    taxa = spec.taxa
    species = species_order(data.subgenomes)
    loci = np.array([locus.name for locus in data.loci])
    variables: dict[str, Any] = {name: (values, {}) for name, values in scalars(draws).items()}
    rate = np.insert(draws.get("site:rate", draws["log_likelihood"][..., :0]), spec.reference, 1.0, -1)
    variables |= {"rate": (rate, {"locus": loci}), "gene_root_height": (draws["gene_root_height"], {"locus": loci})}
    for name in filter(spec.uses, LOCUS_SITES[1:]):
        own = loci[spec.loci_with(name)]
        variables[name] = (
            draws[f"site:{name}"],
            {"locus" if len(own) == len(loci) else f"{name}_locus": own, **AXES.get(name, {})},
        )
    populations = {"species": species} if taxa.is_network else {"tip": tip_names(species, taxa.subgenomes)}
    variables["theta_tip"] = draws["site:theta_tip"], populations
    if taxa.lineage_rates:
        variables["lineage_rate"] = own_rates(taxa, draws), {"species": species}
    if spec.mosaics:
        mosaics = list(data.unphased)[: spec.mosaics]
        are_apart = len({name for _, name in mosaics}) == len(mosaics)
        variables["switch_rate"] = draws["site:switch_rate"], {"mosaic": ["/".join(who[are_apart:]) for who in mosaics]}
    if taxa.is_network:
        tips = taxa.first_tip[taxa.diploids :]
        tetraploids = {"tetraploid": species[taxa.diploids :]}
        variables["origin_height"] = draws["hybrid_height"][..., tips], tetraploids
        variables["theta_hybrid"] = draws["theta_hybrid"][..., tips], tetraploids
        if earlier := [column for column, (_, step) in enumerate(taxa.origins) if step]:
            labels = [f"{species[taxa.origins[column][0]]}.{taxa.origins[column][1]}" for column in earlier]
            variables["earlier_origin_height"] = draws["origin_height"][..., earlier], {"earlier_origin": labels}
    for name, values in draws.items():
        if name.startswith("site:") and (site := name.removeprefix("site:")) not in OWN_SITES:
            label = site.replace("/", "_")
            while label in variables or label in OWN_AXES or label.endswith("_locus"):
                label += "_"
            variables[label] = values, {f"{label}_dim_{axis}": None for axis in range(values.ndim - 2)}
    return _group(variables)


def _trees(data: Dataset, draws: Draws) -> xr.Dataset:
    real = np.arange(draws["tip_of"].shape[-1]) < np.array([len(locus.samples) for locus in data.loci])[:, None]
    loci = {"locus": [locus.name for locus in data.loci]}
    sequences = [f"{locus.name}/{sample.sequence}" for locus in data.loci for sample in locus.samples]
    variables: dict[str, Any] = {
        **{
            name: (draws[name], {"node": None})
            for name in ("parent", "twin", "height", "hybrid_height", "theta_rootward")
        },
        **{name: (draws[name], {"segment": None}) for name in BY_SEGMENT if name in draws},
        "tip_of": (draws["tip_of"][:, :, real], {"sequence": sequences}),
        "gene_children": (draws["gene_children"], {**loci, "coalescence": None, "side": None}),
        "gene_height": (draws["gene_height"], {**loci, "coalescence": None}),
    }
    if "flow_share" in draws:
        variables |= {name: (draws[name], {"flow": None}) for name in ("flow_height", "flow_share")}
        variables["flow_tips"] = draws["flow_tips"], {"flow": None, "end": ["from", "to"], "tip": None}
        variables["flows_taken"] = draws["flows_taken"][:, :, real], {"sequence": sequences}
    if draws["branch_deviate"].size:
        variables["branch_deviate"] = draws["branch_deviate"], {**loci, "gene_node": None}
    return _group(variables)


def _stored_data(data: Dataset) -> xr.Dataset:
    rows = [
        (locus.name, *sample, bases)
        for locus in data.loci
        for sample, bases in zip(locus.samples, locus.sequences, strict=True)
    ]
    columns = zip(("of_locus", "name", "individual", "of_species", "bases"), zip(*rows, strict=True), strict=True)
    stored = xr.Dataset({name: ("sequence", np.array(values, object)) for name, values in columns})
    if data.readings:
        stored["reading"] = "sequence", np.array([row[2] for locus in data.loci for row in locus.rows], object)
    stored["ploidy"] = xr.DataArray(list(data.species.values()), {"species": list(data.species)})
    stored["subgenomes"] = "species", list(data.subgenomes.values())
    return stored.assign_coords(sequence=[f"{row[0]}/{row[1]}" for row in rows])


def data_of(idata: xr.DataTree, record: dict[str, Any]) -> Dataset:
    stored = idata.children["constant_data"].dataset
    rows: dict[str, list[tuple[Sample, str, str]]] = {}
    readings = stored["reading"].values.tolist() if "reading" in stored else [PHASED] * stored.sizes["sequence"]
    columns = (stored[name].values.tolist() for name in ("of_locus", "name", "individual", "of_species", "bases"))
    for locus, name, individual, species, bases, reading in zip(*columns, readings, strict=True):
        rows.setdefault(locus, []).append((Sample(name, individual, species), bases, reading))
    loci = tuple(Locus.with_readings(name, own) for name, own in rows.items())
    ploidy = dict(zip(stored["species"].values.tolist(), stored["ploidy"].values.tolist(), strict=True))
    counts = zip(ploidy, stored["subgenomes"].values.tolist(), strict=True) if "subgenomes" in stored else ()
    stated = {name: count for name, count in counts if count != subgenomes_for(ploidy[name])}
    return Dataset(
        ploidy, loci, tuple(record["notes"]), record["settings"]["alleles"], stated, tuple(record.get("warnings", ()))
    )


def build(
    spec: ModelSpec,
    data: Dataset,
    draws: Draws,
    record: dict[str, Any],
    prior: Draws | None = None,
    log_priors: Draws | None = None,
) -> xr.DataTree:
    draws = aligned(spec.taxa, draws)
    posterior = _parameters(spec, data, draws)
    statistics = {
        "lp": posterior["posterior"].values,
        **{name: draws[name] for name in ("sweep", "acceptance_rate", "step_size")},
    }
    groups = {
        "/": xr.Dataset(
            attrs={"format_version": RESULT_FORMAT, "inference_library": "allopp-ppl", "run": json.dumps(record)}
        ),
        "posterior": posterior,
        "sample_stats": _group({name: (values, {}) for name, values in statistics.items()}),
        "log_likelihood": _group(
            {"alignment": (draws["log_likelihood"], {"locus": [x.name for x in data.loci]})}, {"caution": CONDITIONAL}
        ),
        "trees": _trees(data, draws),
        "constant_data": _stored_data(data),
    }
    if log_priors:
        groups["log_prior"] = _group({name: (values, {}) for name, values in log_priors.items()})
    if prior is not None:
        groups["prior"] = _parameters(spec, data, aligned(spec.taxa, prior))
    return xr.DataTree.from_dict(groups)


def write_netcdf(idata: xr.DataTree, path: Path) -> None:
    """Made in memory first: HDF5 does not recover from a write that fails. It tests the numbers' checksums as it reads."""
    checked = idata.copy()
    for variable in (each for group in checked.subtree for each in group.variables.values()):
        if variable.dtype.kind in "fiu" and variable.ndim and variable.size:
            variable.encoding = {"fletcher32": True}
    path.write_bytes(checked.to_netcdf(engine="h5netcdf"))


def read_netcdf(path: Path) -> xr.DataTree:
    if not path.is_file():
        raise InputError(
            f"{path}: there is no such file. Give the folder that `allopp run` wrote, or finish that run with --resume."
        )
    try:
        with xr.open_datatree(path, engine="h5netcdf") as idata:
            # One by one: `DataTree.load` passes over a variable that has the name of a group, as `posterior` has.
            for variable in (each for group in idata.subtree for each in group.variables.values()):
                variable.load()
        version = int(idata.attrs["format_version"])
        json.loads(idata.attrs["run"])
    except Exception as error:  # HDF5 raises many kinds for a damaged file
        raise InputError(
            f"{path}: not a whole result of allopp-ppl ({error}). Write it again by running with --resume."
        ) from None
    if version > RESULT_FORMAT:
        raise InputError(f"{path}: it has format {version}, from a later release. Upgrade allopp-ppl to open it.")
    return idata
