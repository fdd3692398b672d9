"""Every move leaves the joint distribution of parameters and data unchanged, and would not with a wrong Hastings ratio."""

from functools import cache, partial

import jax.numpy as jnp
import numpy as np
import pytest
from move_experiment import Z_LIMIT, Case, experiment, is_caught, worst

from allopp_ppl.moves import state as metropolis
from allopp_ppl.moves.catalogue import MOVES
from allopp_ppl.simulation.simulate import Design

# All moves take their ratio from one target. So every move runs in the most general case, and each other case has the moves
# whose own code takes another way there, with one of each kernel for the terms that are new in it.
REGRAFTS = "hop.*|slide.*|leap.*|interchange.*"
CASES = {
    "nested": Case(
        [2, 2, 4, 6, 8],
        {"strays": "on", "lineage_rates": "on"},
        ["hky+g2", "k80"],
        Design(1, 0.55, alleles=True),
        "(?!stray outgroup).*",
        True,
        True,
    ),
    "fixed": Case(
        [2, 6, 6, 8], {"hybridizations": 5}, ["hky", "jc"], Design(1, 0.2), "rotate|split.*|slide|hybridization"
    ),
    "network": Case(
        [2, 2, 2, 4, 4, 4],
        {"hybridizations": "infer", "root": "diploids"},
        ["hky", "hky"],
        Design(1, 0.2),
        f"{REGRAFTS}|split.*|birth.*|origin|recoalesce.*|exchange|flip.*",
    ),
    "mul": Case(
        [2, 4, 6],
        {"model": "mul", "strays": "on"},
        ["tn93+relaxed", "k80"],
        Design(1, 0.3, alleles=True),
        f"{REGRAFTS}|hmc|glide|rescale|recoalesce|stray.*|flip.*|height.*|theta.*|all .*",
        ancestral_bases=True,
    ),
    "paper": Case(
        [2, 2, 4, 4],
        {},
        ["gtr+g4+i", "jc", "hky+g2"],
        Design(2, 0.2),
        "hmc|glide|recoalesce|slide.*|leap.*|origin|ridge.*",
        by_path=True,
    ),
    "constrained": Case(
        [2, 2, 2, 2, 4, 4],
        {"lineage_rates": "on", "outgroup": "a", "clade": "b,c"},
        ["gtr+g4", "hky"],
        Design(1, 0.2),
        "hop|slide, carry|interchange.*|split or merge|birth.*|hmc|recoalesce|origin.*",
        ancestral_bases=True,
    ),
    "tiny mul": Case(
        [2, 2, 4],
        {"model": "mul", "strays": "on", "lineage_rates": "on"},
        ["jc"] * 3,
        Design(1, 0.1),
        "stray outgroup|retime|slide|glide",
    ),
    # Strays without alleles, and so few sequences that one stray can halve a clock rate.
    "tiny": Case(
        [2, 2, 4], {"strays": "on"}, ["jc"] * 3, Design(1, 0.1), "stray outgroup|stray depth|flip allele clade"
    ),
    "flows": Case(
        [2, 2, 2, 2, 4],
        {"strays": "on", "lineage_rates": "on", "gene_flow": "infer"},
        ["hky", "jc"],
        Design(2, 0.3),
        "flow.*|hmc|glide|rescale|recoalesce|stray.*redraw|stray, carry|stray depth|slide, carry|leap.*|retime|flip individual, trade",
        ancestral_bases=True,
        by_path=True,
    ),
    "two flows": Case([2, 2, 2, 6], {"gene_flow": 2}, ["jc", "jc"], Design(1, 0.1), "flow.*|hmc|flip individual.*"),
    "unphased": Case(
        [2, 2, 4, 4, 6],
        {"strays": "on", "lineage_rates": "on"},
        ["hky+g2", "jc"],
        Design(1, 0.1),
        "rephase.*|hmc|recoalesce|flip individual, trade",
        ancestral_bases=True,
        by_path=True,
        readings=("mosaic", "mosaic", "consensus"),
    ),
    "unphased alleles": Case(
        [2, 4, 4],
        {},
        ["hky+i", "jc"],
        Design(2, 0.2, alleles=True),
        "rephase.*|flip allele",
        readings=("mosaic", *["consensus"] * 3),
    ),
}
# A batch of chains makes the same moves by other kernels.
BATCHES = {
    "nested batch": CASES["nested"]._replace(by_path=False, batched=True),
    "tiny batch": CASES["tiny"]._replace(moves="stray outgroup|origin", batched=True),
}
BATCHES["unphased batch"] = CASES["unphased"]._replace(moves="rephase.*|hmc", by_path=False, batched=True)
BATCHES["flows batch"] = CASES["flows"]._replace(moves="flow.*|hmc", by_path=False, batched=True)
CASES |= BATCHES
HAS_HASTINGS_TERM = [
    "hmc",
    "exchange",
    "recoalesce in legs",
    "hybridization",
    "all heights",
    "height",
    "ridge, carry",
    "all thetas, carry",
    "slide, carry",
    "leap, redraw",
    "flip individual, redraw",
    "stray",
    "stray, carry",
    "stray, redraw",
    "stray clade, redraw",
    "stray outgroup",
    "stray depth",
    "rescale",
    "retime",
    "split or merge",
    "split or merge, carry",
    "split and merge, carry",
    "birth or death",
    "rephase",
    "flow's birth or death",
    "flow's share",
    "flow's place",
    "flow for branch",
    "flow between sisters",
    "flow taken or left",
]
# The quick suite leaves these to the long one: all their tests, or only the one without the Hastings term.
DEAREST = ("split or merge", "split and merge, carry", "birth or death")
DEAR = (*DEAREST, "stray, redraw", "split or merge, carry")
QUICK, LONG = 1200, 3000  # replicates


def turns_of(move, replicates):
    """Some moves seldom succeed, and a redraw tries many times in each turn."""
    if move.startswith(("split", "birth", "stray outgroup", "flow for")):
        return 30
    return 3 if move == "stray, redraw" and replicates == QUICK else 10


@cache
def prepared(case, replicates):
    blocks = CASES[case].draws(replicates)
    return partial(experiment(CASES[case].model(), blocks[0]), blocks)


def z_scores(case, replicates, move, **wrong):
    return prepared(case, replicates)(move, turns_of(move, replicates), **wrong)


def parameters(moves, long_only=()):
    sizes = [("nested", QUICK, []), *((case, QUICK if case in BATCHES else LONG, [pytest.mark.long]) for case in CASES)]
    return [
        # Few draws have a flow that can be exchanged.
        pytest.param(
            case, LONG if move == "flow for branch" else replicates, move, marks=[*marks, pytest.mark.xdist_group(case)]
        )
        for case, replicates, marks in sizes
        for move in CASES[case].model().plan.moves
        if move in moves and (marks or move not in long_only)
    ]


@pytest.mark.parametrize(("case", "replicates", "move"), parameters(MOVES, DEAREST))
def test_move_keeps_the_distribution_unless_its_ratio_is_wrong(x64, case, replicates, move):
    *_, scores = z_scores(case, replicates, move)
    assert worst(scores) < Z_LIMIT, scores
    # The error in energy of a trajectory in many dimensions is itself a few units.
    # A glide nearly keeps its energy, and `origin` is nearly a Gibbs step. So accepting them too often does little harm, but
    # leaving out their Hastings terms does.
    wrong = {"scale": 0.0} if move.startswith(("glide", "origin")) else {"bias": 6.0 if move == "hmc" else 3.0}
    assert is_caught(z_scores(case, replicates, move, **wrong))


@pytest.mark.parametrize(("case", "replicates", "move"), parameters(HAS_HASTINGS_TERM, DEAR))
def test_leaving_out_the_hastings_term_is_caught(x64, case, replicates, move):
    assert is_caught(z_scores(case, replicates, move, scale=0.0))


def test_nan_rejects_and_is_counted(x64):
    accepted, tally = metropolis.decide(jnp.full(3, 0.5), jnp.array([np.nan, np.inf, 1.0]), jnp.zeros(3))
    assert accepted.tolist() == [False, False, True]
    assert [float(count) for count in tally] == [3, 1, 2]


@pytest.mark.parametrize("batched", [False, True])
def test_no_move_goes_untested(batched):
    cases = [case for case in CASES.values() if case.batched == batched]
    assert {move for case in cases for move in case.model().plan.moves} == MOVES.keys()
