"""The files that a run leaves for its user. Each appears whole or not at all, and none replaces a file of the user's."""

import json
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from allopp_ppl.data.table.cells import write_table
from allopp_ppl.files import replacing
from allopp_ppl.options import check_choice
from allopp_ppl.results.files import chain_files, tree_files
from allopp_ppl.results.inference_data import write_netcdf
from allopp_ppl.results.plots.figures import Figures
from allopp_ppl.results.report.page import render_report
from allopp_ppl.results.summaries.ages import age_rows
from allopp_ppl.results.summaries.locus_support import SUPPORT_COLUMNS
from allopp_ppl.results.summaries.strays import STRAY_COLUMNS
from allopp_ppl.results.summaries.summary_trees import SummaryTree
from allopp_ppl.runs.folder import POSTERIOR, SUMMARY, ledger_of
from allopp_ppl.settings import FIGURE_FORMATS

Writer = Callable[[Path], Any]


def _text(make: Callable[[], str]) -> Writer:
    return lambda path: path.write_text(make() + "\n", encoding="utf-8")


def _write_assignments(figures: Figures, path: Path) -> None:
    names = ["locus", "sequence", "individual", "species"]
    letters = [chr(65 + k) for k in range(max(figures.posterior.taxa.subgenomes))]
    rows = [[*map(row.get, names), *(f"{row.get(key, 0):.4f}" for key in letters)] for row in figures.assignments]
    write_table(path, [names + letters, *rows])


def _write_strays(summary: dict[str, Any], path: Path) -> None:
    rows = [[row["locus"], row["sequence"], f"{row['probability']:.4f}", row["kind"]] for row in summary["strays"]]
    write_table(path, [STRAY_COLUMNS, *rows])


def _write_support(figures: Figures, path: Path) -> None:
    rows = [
        [row["species"], row["locus"], row["nearest"], f"{row['probability']:.2f}", "yes" if row["agrees"] else "no"]
        for row in figures.support
    ]
    write_table(path, [SUPPORT_COLUMNS, *rows])


def _write_figure(figures: Figures, name: str, format: str, path: Path) -> None:
    path.write_bytes(figures.image(name, format))


def write_results(
    folder: Path,
    summary: dict[str, Any],
    tree: SummaryTree,
    dated_tree: SummaryTree | None,
    figures: Figures,
    figure_formats: Sequence[str],
    with_draws: bool,
) -> None:
    posterior = figures.posterior
    for format in figure_formats:
        check_choice("figures", format, FIGURE_FORMATS)

    writers: dict[str, Writer] = {POSTERIOR: partial(write_netcdf, posterior.idata)} if with_draws else {}
    writers[SUMMARY] = _text(lambda: json.dumps(summary, indent=1, allow_nan=False))
    writers["network.nwk"] = _text(lambda: tree_files.extended_newick(posterior, tree))
    for chain in range(posterior.shape[0]):
        writers[f"chain-{chain + 1}.log"] = partial(chain_files.write_log, posterior, chain)
        writers[f"chain-{chain + 1}.trees"] = partial(chain_files.write_trees, posterior, chain)
    writers["consensus.tree"] = lambda path: tree_files.write_nexus(tree_files.as_dendropy(tree), path)
    if dated_tree:
        writers["ages.tsv"] = lambda path: write_table(path, age_rows(summary["ages"]))
        writers["dated.tree"] = lambda path: tree_files.write_nexus(tree_files.as_dendropy(dated_tree), path)
        writers["dated-network.nwk"] = _text(lambda: tree_files.extended_newick(posterior, dated_tree))
    writers["gene-trees.nex"] = lambda path: tree_files.write_nexus(tree_files.gene_trees(posterior), path)
    writers["assignments.tsv"] = partial(_write_assignments, figures)
    writers["strays.tsv"] = partial(_write_strays, summary)
    writers["locus-support.tsv"] = partial(_write_support, figures)
    writers["report.html"] = _text(lambda: render_report(summary, figures))
    wanted = {(name, format) for name in figures.available for format in figure_formats}
    for name, format in sorted(wanted | {(figures.available[0], format) for format in FIGURE_FORMATS}):
        writers[f"figures/{name}.{format}"] = partial(_write_figure, figures, name, format)

    ledger_of(folder).claim(dict.fromkeys(writers))
    for name, write in writers.items():
        with replacing(folder / name) as part:
            write(part)
