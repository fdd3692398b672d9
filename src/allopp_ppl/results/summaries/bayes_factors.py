"""Bayes factors for a user's hypotheses: the odds among the posterior's draws, over those among direct draws from the prior."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from allopp_ppl.claims.hypotheses import parse_hypothesis
from allopp_ppl.claims.precision import ess_and_r_hat
from allopp_ppl.errors import InputError
from allopp_ppl.model.flow_draws import draw_flow
from allopp_ppl.model.prior_draws import constrained_history
from allopp_ppl.results.posterior import Posterior

PRIOR_DRAWS = 500  # in a round
MOST_ROUNDS = 40
ENOUGH = 30  # draws from the prior on either side, for an error of a fifth
CONFIDENCE = 0.95  # of the bound on what was never drawn


def _prior_shares(posterior: Posterior, hypotheses: list[Any]) -> tuple[np.ndarray, int]:
    settings = posterior.settings
    if posterior.record.get("calibrated") or {"extra", "scenarios"} & settings["priors"].keys():
        raise InputError(
            "A Bayes factor needs direct draws from the prior, which calibrations, extra factors and scenarios rule out."
        )
    rng = np.random.default_rng(0)
    taxa = posterior.taxa
    chances = np.array(
        settings.get("hybridizations_prior") or np.arange(1, taxa.max_hybridizations + 1) == taxa.max_hybridizations
    )
    held = np.zeros(len(hypotheses))
    for count in range(PRIOR_DRAWS, (MOST_ROUNDS + 1) * PRIOR_DRAWS, PRIOR_DRAWS):
        numbers = (
            1 + rng.choice(len(chances), PRIOR_DRAWS, p=chances / chances.sum())
            if taxa.is_network
            else [0] * PRIOR_DRAWS
        )
        for number in numbers:
            network = constrained_history(rng, taxa, settings["network_prior"] or "yule", 1.0, int(number))
            if any(each.flow for each in hypotheses):
                flows = rng.choice(
                    len(settings["flows_prior"]), p=np.divide(settings["flows_prior"], sum(settings["flows_prior"]))
                )
                network.flows = tuple(draw_flow(rng, network, 0.0) for _ in range(flows))
            held += [each.holds(taxa, network, posterior.species_of_tips) for each in hypotheses]
        if np.minimum(held, count - held).min() >= ENOUGH:
            break
    return held / count, count


def _log_odds(share: float, draws: float) -> tuple[float, float]:
    """With its variance. That of 0 or 1 is a bound."""
    least = 1 - (1 - CONFIDENCE) ** (1 / draws)
    share = share if 0 < share < 1 else abs(share - least)
    return float(np.log(share / (1 - share))), 1 / (draws * share * (1 - share))


def bayes_factors(posterior: Posterior, texts: Sequence[str]) -> list[dict[str, Any]]:
    """`bound` is "at least" or "at most" where one side was never drawn, and `log_error` the standard error of the log otherwise."""
    hypotheses = [parse_hypothesis(text, posterior.data.subgenomes, posterior.taxa.is_network) for text in texts]
    if any(each.flow for each in hypotheses) and "flows_prior" not in posterior.settings:
        raise InputError("A hypothesis states a flow, and this run had none in its model. Run with --gene-flow infer.")
    priors, prior_draws = _prior_shares(posterior, hypotheses)
    _, examples, of_draw = np.unique(
        np.hstack([posterior.up, posterior.lineage]), axis=0, return_index=True, return_inverse=True
    )
    networks = [posterior.network(draw) for draw in examples]
    rows = []
    for text, hypothesis, prior in zip(texts, hypotheses, priors.tolist(), strict=True):
        holds = np.array([hypothesis.holds(posterior.taxa, each, posterior.species_of_tips) for each in networks])[
            of_draw.ravel()
        ]
        if hypothesis.flow:
            holds = next((flow.holds for flow in posterior.flows if flow.ends == hypothesis.flow), np.zeros_like(holds))
        share = float(holds.mean())
        # Of a statement that never changed, the chains say as much as of their slowest figure.
        ess = (
            ess_and_r_hat(holds.reshape(posterior.shape))[0]
            if 0 < share < 1
            else posterior.record["convergence"]["ess"]
        )
        after, variance = _log_odds(share, max(ess, 1.0))
        before, prior_variance = _log_odds(prior, prior_draws)
        directions = {
            sign for sign, is_edge in ((1, share == 1 or prior == 0), (-1, share == 0 or prior == 1)) if is_edge
        }
        rows.append(
            {
                "hypothesis": text,
                "prior": prior,
                "probability": share,
                "bayes_factor": float(np.exp(after - before)) if len(directions) < 2 else None,
                "bound": {1: "at least", -1: "at most"}[min(directions)] if len(directions) == 1 else None,
                "log_error": None if directions else (variance + prior_variance) ** 0.5,
            }
        )
    return rows
