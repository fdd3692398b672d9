"""Each chain's draws for Tracer, TreeAnnotator and DensiTree."""

from pathlib import Path

import numpy as np

from allopp_ppl.results.posterior import Posterior
from allopp_ppl.results.summaries.statistics import columns
from allopp_ppl.trees.newick import nexus_header, tree_labels, with_lengths


def _states(posterior: Posterior) -> np.ndarray:
    """Sweeps since the first kept draw: Tracer wants them evenly spaced."""
    sweep = posterior.groups["sample_stats"]["sweep"].values[0]
    return np.arange(len(sweep)) * int(np.diff(sweep).mean().round() if len(sweep) > 1 else 1)


def write_log(posterior: Posterior, chain: int, path: Path) -> None:
    named = columns(posterior, most_axes=2)
    table = np.column_stack([_states(posterior), *(series[chain] for series in named.values())])
    formats = ["%d", *("%d" if series.dtype.kind == "i" else "%#.10g" for series in named.values())]
    np.savetxt(path, table, formats, "\t", header="\t".join(["state", *named]), comments="", encoding="utf-8")


def write_trees(posterior: Posterior, chain: int, path: Path) -> None:
    labels = tree_labels(posterior.tips)
    trees = posterior.groups["trees"]
    with path.open("w", encoding="utf-8") as file:
        file.write(nexus_header(labels))
        for state, parent, height in zip(
            _states(posterior), trees["parent"].values[chain], trees["height"].values[chain], strict=True
        ):
            file.write(f"tree STATE_{state} = [&R] {with_lengths(parent, height, labels)}\n")
        file.write("End;\n")
