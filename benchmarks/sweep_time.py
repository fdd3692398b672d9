"""Where a sweep's time goes, after warm-up.

usage: python benchmarks/sweep_time.py DATA

Each kind of move is timed by a schedule that holds nothing else. The fastest of several tries counts.
"""

import sys
import timeit
from collections import Counter
from dataclasses import replace

import allopp_ppl as allopp
from allopp_ppl.configuration.choice import choose_model
from allopp_ppl.moves.catalogue import MOVES
from allopp_ppl.moves.move import Move
from allopp_ppl.moves.responses.still import STILL
from allopp_ppl.runs.engine import Engine
from allopp_ppl.sampler.schedule import schedule_of
from allopp_ppl.settings import Settings

WARMUP, SWEEPS = 120, 8


def kind_of(move: Move) -> str:
    """The file that declares it."""
    file = (move.edit or move.proposal or move.kernel).function.__module__.rpartition(".")[2]
    return f"{file}, gene trees {'still' if move.response is STILL else 'responding'}" if file == "shift" else file


def main(folder: str) -> None:
    data, settings = allopp.load(folder, ignore_unlisted=True), Settings()
    engine = Engine(choose_model(data, settings, allopp.Priors()), data, settings)
    chains = engine.start(1, 1)
    engine.prepare(chains)
    chains, _ = engine.advance(chains, WARMUP, 1, WARMUP)
    turns = engine.plan.turns

    def seconds(kind: str | None) -> float:
        counts = {name: count for name, count in turns.items() if kind_of(MOVES[name]) == kind}
        engine.schedule = schedule_of(replace(engine.plan, turns=counts))
        return min(timeit.repeat(lambda: engine.advance(chains, WARMUP, 1, SWEEPS), number=1, repeat=5)) / SWEEPS

    idle = seconds(None)
    times = Counter({kind: seconds(kind) - idle for kind in set(map(kind_of, MOVES.values()))})
    for kind, own in times.most_common():
        print(f"{kind:32}{own / times.total():4.0%}")
    print(f"{folder}: {1000 * times.total():.1f} ms a sweep")


if __name__ == "__main__":
    main(sys.argv[1])
