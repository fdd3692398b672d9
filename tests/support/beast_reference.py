"""Set a result beside one of BEAST's posteriors."""

import numpy as np

from allopp_ppl.claims.precision import ess_and_r_hat


def z_scores(result, reference):
    """The difference in joint standard errors, for every figure that BEAST had settled."""
    summary, draws = result.to_dict(), result.idata["posterior"]
    first = summary["settings"]["reference_locus"]
    second = next(locus.name for locus in result.data.loci if locus.name != first)
    series = {
        **{name: draws[name] for name in draws.data_vars},
        "log_eta": np.log(draws["eta"]),
        "log_lambda": np.log(draws["lambda"]),
        "log_likelihood": draws["likelihood"],
        "kappa_locus1": draws["kappa"].sel(locus=first),
        "gene_root_height_locus1": draws["gene_root_height"].sel(locus=first),
        "rate_locus2": draws["rate"].sel(locus=second),
    }
    scores = {}
    for kind, key in (("topologies", "topology"), ("clades", "clade"), ("statistics", None)):
        for name, theirs in reference[kind].items():
            if theirs["ess"] is not None and theirs["ess"] < 100:
                continue
            if key:
                row = next((row for row in summary[kind] if row[key] == name), {"probability": 0.0, "mcse": 0.0})
                mean, error = row["probability"], max(np.hypot(row["mcse"], theirs["mcse"]), 0.003)
            else:
                values = series[name].values
                mean, error = values.mean(), np.hypot(values.std() / ess_and_r_hat(values)[0] ** 0.5, theirs["mcse"])
            scores[name] = float((mean - theirs["mean"]) / error)
    return scores
