"""`report.html`: one file with no script and no request. Jinja escapes every name."""

from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from allopp_ppl.data.advice import remarks
from allopp_ppl.data.reads.haplotypes import as_read
from allopp_ppl.results.plots.figures import Figures
from allopp_ppl.results.words import answer, heights, misfit, questions, trust
from allopp_ppl.results.words.methods import methods
from allopp_ppl.runs.convergence import MAIN


def render_report(summary: dict[str, Any], figures: Figures) -> str:
    environment = Environment(
        loader=PackageLoader("allopp_ppl.results", "report"), autoescape=True, undefined=StrictUndefined
    )
    posterior = figures.posterior
    sure = sum(max(row[key] for key in row if len(key) == 1) >= 0.95 for row in figures.assignments)
    return environment.get_template("report.html.jinja").render(
        summary=summary,
        settings=summary["settings"],
        answer=answer,
        heights=heights,
        misfit=misfit,
        questions=questions,
        trust=trust,
        methods=methods(summary, len(posterior.data.loci), posterior.shape[1]),
        images={name: figures.data_url(name) for name in figures.available},
        main=[name for name in MAIN if name in summary["statistics"]],
        populations=[name for name in summary["statistics"] if name.startswith(("theta_tip.", "eta", "zeta"))],
        data=as_read(posterior.data),
        warnings=remarks(as_read(posterior.data)),
        assigned=(sure, len(figures.assignments)),
    )
