"""The methods paragraph: all that a reader needs to repeat the analysis, or to doubt it."""

import re
from collections.abc import Iterator
from typing import Any

from allopp_ppl.claims.precision import r_hat_limit
from allopp_ppl.configuration.choice import model_in_words
from allopp_ppl.dating import in_words
from allopp_ppl.errors import listing
from allopp_ppl.model.priors import Priors
from allopp_ppl.results.summaries.strays import likely_strays
from allopp_ppl.results.words.heights import height_unit
from allopp_ppl.results.words.trust import QUICK

ALWAYS_TOLD = ("preset", "eta", "lambda", "clock_rate", "extra")


def _model(summary: dict[str, Any], loci: int) -> Iterator[str]:
    settings = summary["settings"]
    yield (
        "The species history, the gene trees and the assignment of sequences to subgenomes were inferred jointly from "
        f"{loci} loci under the multispecies coalescent for allopolyploids (Jones, Sagitov & Oxelman 2013), with allopp-ppl "
        f"{summary['versions']['allopp-ppl']}. The model was {model_in_words(settings)}."
    )
    if settings["alleles"]:
        yield "A subgenome could hold two alleles of an individual (--alleles)."
    if settings.get("unphased"):
        yield "The haplotypes behind the unphased sequences were inferred too, with the rates at which reads switch or miss a base."
        if not settings["alleles"]:
            yield "One haplotype stood for each of their subgenomes."
    if settings["prior_only"]:
        yield "The sequences were ignored, so the draws are from the prior."


def _priors(summary: dict[str, Any]) -> Iterator[str]:
    priors = summary["settings"]["priors"]
    yield (
        f"Population sizes had gamma priors with scale η ~ {priors['eta']}, the rate of the species prior had "
        f"λ ~ {priors['lambda']}, and relative clock rates had the prior {priors['clock_rate']}."
    )
    preset = Priors(preset=priors["preset"]).describe()
    own = [f"{name}: {text}" for name, text in priors.items() if name not in ALWAYS_TOLD and text != preset.get(name)]
    yield f'The other priors were those of the preset "{priors["preset"]}"' + (
        f", but for {'; '.join(own)}." if own else "."
    )
    if "extra" in priors:
        extra = re.sub(r"\((['\"])(.*?)\1, (\d+)\) ~", r"origin_height of \2, step \3 ~", priors["extra"])
        if summary.get("calibrated"):
            yield f"The prior was calibrated, in substitutions for each site at {height_unit(summary)}, by {extra}."
        else:
            yield f"The prior had the extra factors of {extra}."
    if "lineage_rates" in summary:
        yield "Each lineage of the species history had a lognormal rate, shared by all loci, whose spread was inferred."
    if chances := summary["settings"].get("flows_prior"):
        yield (
            "Genes could flow between lineages, as in the multispecies coalescent with introgression. The prior on 0, 1, ... flows was "
            f"{', '.join(f'{chance:.2g}' for chance in chances)}."
        )
    if "plastid" in summary:
        yield (
            f"Mothers were inferred from {summary['plastid']['locus']}, given the nuclear network, with a θ of "
            f"{summary['plastid']['theta_share']:g} times the nuclear one."
        )
    if stated := summary.get("stated_ages"):
        yield f"Dates follow from lognormal priors with 95% of their mass on {' and '.join(map(in_words, stated))}."
    if units := summary.get("units"):
        yield (
            f"Dates assume a mutation rate of {units['mutation_rate']:g} for each site and generation at {height_unit(summary)}, "
            f"and a generation time of {units['generation_time']:g} year{'s' * (units['generation_time'] != 1)}."
        )


def _sampling(summary: dict[str, Any], draws: int) -> Iterator[str]:
    settings = summary["settings"]
    check = summary["convergence"]
    seeds = ", ".join(map(str, summary.get("seeds", [summary["seed"]])))
    yield (
        f"{settings['chains']} chain{'s' * (settings['chains'] > 1)} of Hamiltonian Monte Carlo with Metropolis-Hastings moves "
        f"on the trees ran for {summary['sweeps']['warmup']} sweeps of warm-up and {summary['sweeps']['sampling']} more, of "
        f"which {draws} were kept from each (seed {seeds})."
    )
    r_hat = "undefined" if check["r_hat"] is None else f"{check['r_hat']:.3f}"
    yield (
        f"Convergence, taken as an effective sample size (ESS) of {settings['target_ess']} and a rank-normalised split R-hat of at "
        f"most {r_hat_limit(settings['target_ess'])}, was {'' if summary['converged'] else 'not '}reached: the smallest ESS was "
        f"{check['ess']:.0f}, and the largest R-hat {r_hat}."
    )


def _fit(summary: dict[str, Any]) -> Iterator[str]:
    if count := len(likely_strays(summary["strays"])):
        yield f"The model took {count} of the sequences for likely strays."
    if summary["network_fits"] is None:
        yield "The fit of the model was not checked."
    elif summary["network_fits"]:
        yield "Posterior predictive checks of the distances between species found no misfit."
    else:
        species = list(dict.fromkeys(name for row in summary["misfits"] for name in row["species"]))
        yield f"Posterior predictive checks found a misfit: the network does not fit the distances of {listing(species, 20)}."
        if causes := sorted({row["cause"] for row in summary["misfits"]} - {"unknown"}):
            yield f"Its likely cause was {' and '.join(causes)}."
    for row in summary.get("contradicted_constraints", []):
        yield f"The gene trees contradicted the constraint of {row['constraint']}."


def methods(summary: dict[str, Any], loci: int, draws: int) -> str:
    if summary["stopped"] == "quick":
        return f"This is no analysis to publish. {QUICK}"
    return " ".join([*_model(summary, loci), *_priors(summary), *_sampling(summary, draws), *_fit(summary)])
