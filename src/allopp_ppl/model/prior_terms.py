"""The log density of each prior that a user may choose, at every draw: what ArviZ's `psense` scales."""

from collections.abc import Mapping

import jax
import numpy as np
from numpyro.distributions import Distribution

from allopp_ppl.model.joint import Model
from allopp_ppl.model.network_counts import number_prior

FIELD_OF_SITE = {"eta": "eta", "lambda": "lambda_", "rate": "clock_rate", "lineage_sd": "lineage_sd"}


def log_priors(model: Model, draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Those that bear on the species history, with the axes chain and draw. The densities of the heights, θ and lineage rates are
    levels of the model below these, and scaling them would change it. A user's hierarchical prior is left out likewise."""
    found = {}
    with jax.enable_x64(True):
        for site, field in FIELD_OF_SITE.items():
            if f"site:{site}" in draws and isinstance(getattr(model.priors, field), Distribution | None):
                # Of the log of the parameter, so that a prior which is flat in that has no weight.
                values = draws[f"site:{site}"]
                density = np.asarray(jax.jit(model.priors.distribution(field).log_prob)(values)) + np.log(values)
                found[field.rstrip("_")] = density.reshape(*values.shape[:2], -1).sum(-1)
    if model.spec.number_varies:
        chances = number_prior(model.spec.taxa, model.priors.number_of_hybridizations)
        found["hybridizations"] = np.log(chances[np.isfinite(draws["site:hybrid_height"]).sum(-1) - 1])
    return found
