"""How far each headline figure rests on each prior.

Raising a prior to the power α moves a posterior mean by cov(figure, log prior) for each unit of log α (Kallioinen et al. 2024).
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from allopp_ppl.claims.histories import by_frequency
from allopp_ppl.claims.parentage import has_parents
from allopp_ppl.claims.precision import ess_and_r_hat
from allopp_ppl.results.posterior import Posterior

SENSITIVITY_COLUMNS = ["figure", "prior", "shift", "mcse", "unit"]
NOTABLE = {"probability": 0.05, "standard deviations": 0.25}


def _figures(posterior: Posterior) -> Iterator[tuple[str, np.ndarray, str]]:
    heights = [("the root's height", posterior.height[:, -1])]
    heights += [
        (f"the height of the origin of {each.species}", each.height) for each in posterior.origins() if not each.step
    ]
    for name, height in heights:
        logs = np.log(height * posterior.unit)
        yield name, logs / (logs.std() or 1.0), "standard deviations"
    for column, name in enumerate(posterior.polyploids() if has_parents(posterior.taxa) else ()):
        yield f"the parents of {name}", by_frequency(posterior.statements.parents[:, column]) == 0, "probability"
    if "hybridizations_prior" in posterior.settings:
        numbers = posterior.groups["posterior"]["hybridizations"].values.ravel()
        yield "the number of hybridizations", by_frequency(numbers) == 0, "probability"


def prior_sensitivity(posterior: Posterior) -> list[dict[str, Any]]:
    """For each figure, the prior that moves it furthest when its weight is doubled, and by how much."""
    priors = {str(name): each.values.ravel() for name, each in posterior.groups["log_prior"].data_vars.items()}
    rows = []
    for figure, values, unit in _figures(posterior) if priors else ():
        products = {name: np.log(2) * (values - values.mean()) * (own - own.mean()) for name, own in priors.items()}
        name = max(products, key=lambda each: abs(products[each].mean()))
        ess = ess_and_r_hat(products[name].reshape(posterior.shape))[0]
        error = float(products[name].std() / max(ess, 1.0) ** 0.5)
        rows.append(
            dict(zip(SENSITIVITY_COLUMNS, (figure, name, float(products[name].mean()), error, unit), strict=True))
        )
    return rows


def is_notable(row: dict[str, Any]) -> bool:
    return abs(row["shift"]) - 2 * row["mcse"] > NOTABLE[row["unit"]]
