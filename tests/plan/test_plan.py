"""One plan says what runs."""

from dataclasses import replace
from itertools import product

import pytest
from helpers import DATA, data_with

import allopp_ppl as allopp
from allopp_ppl.configuration.choice import choose_model
from allopp_ppl.moves.catalogue import MOVES
from allopp_ppl.plan.cores import with_cores_filled
from allopp_ppl.plan.turns import Workload, turns_for
from allopp_ppl.runs.engine import Engine
from allopp_ppl.sampler.schedule import PROGRAM_LENGTH
from allopp_ppl.settings import Settings
from allopp_ppl.spec import LocusModel, ModelSpec
from allopp_ppl.trees.taxa import Taxa


def every_schedule():
    for loci, tips, widest, sequences, by_path, is_full in product(
        [2, 6, 19, 20, 100, 10_000], [3, 25, 200], [2, 3], [4, 16, 1000], [False, True], [False, True]
    ):
        taxa = Taxa((*[1] * tips, 2, widest), 3, True, is_full)
        spec = ModelSpec(taxa, "events", True, (LocusModel(),) * loci, 0, alleles=True, strays=True)
        spec = replace(spec, flows=3 * is_full, infer_flows=is_full, mosaics=tips * is_full)
        yield turns_for(Workload(spec, sequences, sequences, 100, loci >= 20, by_path, True))


def test_all_turns_fit_in_a_program():
    assert max(sum(turns.values()) for turns in every_schedule()) <= PROGRAM_LENGTH


def test_every_move_has_turns_somewhere_and_every_turn_a_move():
    assert {name for turns in every_schedule() for name, count in turns.items() if count} == MOVES.keys()


def test_a_move_without_turns_is_not_compiled():
    data = data_with({"a": 1, "y": 2, "z": 2}, loci=20)
    plan = choose_model(data, Settings(), allopp.Priors()).with_plan(data).plan
    assert "glide" in plan.moves and "birth or death" not in plan.moves and all(map(plan.turns.get, plan.moves))


@pytest.mark.parametrize("name", ["A1_3x1", "A3_30x2"])
def test_numpyros_kernel_gets_the_plan_of_a_run(name):
    data = allopp.load(DATA / name)
    of_run = Engine(choose_model(data, Settings(), allopp.Priors()), data, Settings()).plan
    of_kernel = allopp.AlloppKernel(data)._model.plan
    assert repr(of_kernel) == repr(of_run) and of_kernel.turns == of_run.turns
    assert of_kernel.one_kernel and of_kernel.single_precision == (name == "A3_30x2")


@pytest.mark.parametrize(
    ("cores", "gigabytes", "options", "chains"),
    [
        (2, 100, {}, 2),
        (6, 100, {}, 6),
        (22, 100, {}, 20),
        (256, 100, {}, 64),
        (64, 1, {}, 2),
        (8, 100, {"chains": 3}, 3),
        (8, 100, {"draws": 10**4}, 2),
        (8, 100, {"target_ess": 1, "warmup": 0}, 2),
    ],
)
def test_a_long_run_has_a_chain_for_each_core_that_the_memory_allows(monkeypatch, cores, gigabytes, options, chains):
    monkeypatch.setattr("allopp_ppl.plan.cores.usable_cores", lambda: cores)
    monkeypatch.setattr("allopp_ppl.plan.memory.usable_bytes", lambda: gigabytes * 1e9)
    data, settings = allopp.load(DATA / "A3_100x2"), Settings(**options)
    spec = choose_model(data, settings, allopp.Priors()).spec
    assert with_cores_filled(spec, data, settings).chain_count == chains
