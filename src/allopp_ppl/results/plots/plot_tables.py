"""Plots of the assignments, of prior against posterior, and of the chains."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.patches import Patch

from allopp_ppl.errors import InputError
from allopp_ppl.results.plots.lettering import name_ticks
from allopp_ppl.results.plots.plot_trees import BLUE, SUBGENOME_COLOURS, VERMILION
from allopp_ppl.results.posterior import Posterior

MOST_LABELS = 60
LONGEST_LABEL = 50
MOST_POINTS = 1000
COMPARED = {"eta": "η", "lambda": "λ", "root_height": "root height", "hybridization_height": "hybridization height"}
TRACED = ["likelihood", "root_height", "mul_tree_length", "eta", "zeta", "hybridization_height"]


def assignment_rows(assignments: list[dict[str, Any]]) -> dict[tuple[str, str], str]:
    """The row of each locus's sequence: its name or, where names differ from locus to locus, its individual's k-th."""
    numbered: dict[tuple[str, str], str] = {}
    seen: dict[tuple[str, str, str], int] = {}
    for row in assignments:
        who = row["locus"], row["species"], row["individual"]
        seen[who] = seen.get(who, 0) + 1
        numbered[row["locus"], row["sequence"]] = f"{row['species']} / {row['individual']}, sequence {seen[who]}"
    by_name = {key: key[1] for key in numbered}
    return by_name if len(set(by_name.values())) <= len(set(numbered.values())) else numbered


def plot_assignments(posterior: Posterior, assignments: list[dict[str, Any]], ax: Axes) -> Axes:
    """The hue is the most probable subgenome. It fades to grey as that becomes no more probable than the others."""
    row_of = assignment_rows(assignments)
    loci = {locus.name: index for index, locus in enumerate(posterior.data.loci)}
    rows = {name: index for index, name in enumerate(sorted(set(row_of.values())))}
    image = np.ones((max(len(rows), 1), len(loci), 3))
    unsure = np.full(3, 0.85)
    for row in assignments:
        shares = np.array([row[key] for key in row if len(key) == 1])
        sure = max(shares.max() * len(shares) - 1, 0) / (len(shares) - 1)
        place = (rows[row_of[row["locus"], row["sequence"]]], loci[row["locus"]])
        image[place] = unsure + sure * (np.array(to_rgb(SUBGENOME_COLOURS[shares.argmax()])) - unsure)
        if len(loci) <= 12 and len(rows) <= MOST_LABELS:
            words = f"{chr(65 + shares.argmax())} {shares.max():.2f}"
            ax.text(*place[::-1], words, ha="center", va="center", fontsize=7, color="white" if sure > 0.6 else "black")
    ax.imshow(image.clip(0, 1), aspect="auto", interpolation="nearest")
    for axis, names, rotation in ((ax.yaxis, list(rows), 0), (ax.xaxis, list(loci), 90)):
        step = max(1, -(-len(names) // (MOST_LABELS if axis is ax.yaxis else 30)))
        name_ticks(axis, range(0, len(names), step), names[::step], LONGEST_LABEL, fontsize=8, rotation=rotation)
    key = {chr(65 + k): SUBGENOME_COLOURS[k] for k in range(max(posterior.taxa.subgenomes))} | {
        "unsure": "0.85",
        "missing": "white",
    }
    handles = [Patch(facecolor=colour, edgecolor="grey", label=name) for name, colour in key.items()]
    ax.legend(handles=handles, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=len(key), frameon=False, fontsize=8)
    return ax


def plot_prior(posterior: Posterior, axes: np.ndarray) -> np.ndarray:
    if "prior" not in posterior.groups:
        raise InputError("This result has no draws from the prior. Run with sample_prior=True (--sample-prior).")
    for ax, name in zip(np.ravel(axes), present(posterior, list(COMPARED)), strict=False):
        for group, colour in (("prior", VERMILION), ("posterior", BLUE)):
            logs = np.log10(posterior.groups[group][name].values.ravel())
            density, edges = np.histogram(logs, 30, density=True)
            ax.stairs(density, 10**edges, fill=True, alpha=0.5, color=colour, label=group)
        ax.set(xscale="log", xlabel=COMPARED[name], yticks=[])
        ax.tick_params(axis="x", which="minor", labelbottom=False)
        ax.spines[["left", "right", "top"]].set_visible(False)
    np.ravel(axes)[0].legend(frameon=False, fontsize=8)
    return axes


def present(posterior: Posterior, names: list[str]) -> list[str]:
    return [name for name in names if name in posterior.groups["posterior"].data_vars]


def plot_chains(posterior: Posterior, kind: str, axes: np.ndarray) -> np.ndarray:
    """ArviZ's `plot_trace` or `plot_rank`, on the given axes."""
    import arviz_plots

    names = present(posterior, TRACED)[: np.size(axes)]
    draws = posterior.groups["posterior"][names].isel(draw=slice(None, None, -(-posterior.shape[1] // MOST_POINTS)))
    targets = xr.Dataset({name: ((), np.array(ax, object)) for name, ax in zip(names, np.ravel(axes), strict=False)})
    viz = xr.DataTree.from_dict(
        {"/": xr.Dataset({"figure": np.array(np.ravel(axes)[0].figure, object)}), "plot": targets}
    )
    colours = [SUBGENOME_COLOURS[chain % len(SUBGENOME_COLOURS)] for chain in range(posterior.shape[0])]
    collection = arviz_plots.PlotCollection(draws, viz, aes={"color": ["chain"]}, color=colours, backend="matplotlib")
    # The ranks get a scale in place of ArviZ's band, which for two chains is so wide that it flattens the lines.
    # ArviZ would still simulate it, for longer than all the figures take.
    no_band = {
        "visuals": {"credible_interval": False, "remove_axis": False},
        "stats": {"ecdf_pit": {"n_simulations": 1, "n_chains": 1}},
    }
    getattr(arviz_plots, f"plot_{kind}")(
        xr.DataTree.from_dict({"posterior": draws}),
        plot_collection=collection,
        backend="matplotlib",
        **(no_band if kind == "rank" else {}),
    )
    for ax in np.ravel(axes)[: len(names)]:
        ax.title.set_fontsize(9)
        ax.tick_params(labelsize=7)
        ax.set(xlabel="", ylabel="")
        if kind == "rank":
            reach = max(0.1, *np.abs(ax.get_ylim()))
            ax.set_ylim(-reach, reach)
    return axes
