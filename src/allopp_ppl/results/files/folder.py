"""The files that a run leaves for its user. Each appears whole or not at all."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from allopp_ppl.data.table.cells import write_table
from allopp_ppl.files import replacing
from allopp_ppl.results.files import chain_files, tree_files
from allopp_ppl.results.plots.figures import Figures
from allopp_ppl.results.report.page import render_report
from allopp_ppl.results.summaries.strays import STRAY_COLUMNS
from allopp_ppl.results.summaries.summary_trees import SummaryTree
from allopp_ppl.settings import FIGURE_FORMATS, check_choice


def write_summaries(
    folder: Path, summary: dict[str, Any], tree: SummaryTree, figures: Figures, figure_formats: Sequence[str]
) -> None:
    posterior = figures.posterior
    for format in figure_formats:
        check_choice("figures", format, FIGURE_FORMATS)

    def write_text(name: str, text: str) -> None:
        with replacing(folder / name) as part:
            part.write_text(text + "\n", encoding="utf-8")

    write_text("summary.json", json.dumps(summary, indent=1, allow_nan=False))
    write_text("network.nwk", tree_files.extended_newick(posterior, tree))
    for chain in range(posterior.shape[0]):
        for suffix, write in (("log", chain_files.write_log), ("trees", chain_files.write_trees)):
            with replacing(folder / f"chain-{chain + 1}.{suffix}") as part:
                write(posterior, chain, part)
    for name, trees in (
        ("consensus.tree", tree_files.as_dendropy(tree)),
        ("gene-trees.nex", tree_files.gene_trees(posterior)),
    ):
        with replacing(folder / name) as part:
            tree_files.write_nexus(trees, part)
    with replacing(folder / "assignments.tsv") as part:
        header = [
            "locus",
            "sequence",
            "individual",
            "species",
            *(chr(65 + k) for k in range(max(posterior.taxa.subgenomes))),
        ]
        rows = [
            [*(row[key] for key in header[:4]), *(f"{row.get(key, 0):.4f}" for key in header[4:])]
            for row in figures.assignments
        ]
        write_table(part, [header, *rows])
    with replacing(folder / "strays.tsv") as part:
        rows = [[row["locus"], row["sequence"], f"{row['probability']:.4f}", row["kind"]] for row in summary["strays"]]
        write_table(part, [STRAY_COLUMNS, *rows])
    write_text("report.html", render_report(summary, figures))

    wanted = {(name, format) for name in figures.available for format in figure_formats}
    for name, format in sorted(wanted | {(figures.available[0], format) for format in FIGURE_FORMATS}):
        with replacing(folder / "figures" / f"{name}.{format}") as part:
            part.write_bytes(figures.image(name, format))
