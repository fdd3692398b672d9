"""Let a chain run ahead of the driver, so that no core waits for a slower chain, a checkpoint or the stopping rule.

A chain's draws follow from its seed, so what is worked out in advance is only a cache.
"""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from allopp_ppl.moves.chain import Chain
from allopp_ppl.thresholds import LOOKAHEAD_DRAWS

Draws = dict[str, np.ndarray]


class Lookahead:
    """`step` takes a chain, the length of warm-up and the thinning, and makes one draw."""

    def __init__(self, step: Callable[[Chain, int, int], tuple[Chain, Draws]]) -> None:
        self._step = step
        self._worker = ThreadPoolExecutor(1)
        self._queue: deque[Future[tuple[Chain, Draws]]] = deque()
        self._taken: Chain | None = None
        self._latest: list[Chain] = []
        self._counts = 0, 0

    def start(self, chain: Chain, warmup: int, thin: int) -> None:
        """Go on from this chain, and drop whatever was worked out for another or with other counts."""
        if chain is not self._taken or (warmup, thin) != self._counts:
            while self._queue:
                self._queue.pop().cancel()
            self._taken = chain
            self._latest = [chain]
            self._counts = (warmup, thin)
        while len(self._queue) < LOOKAHEAD_DRAWS:
            self._submit()

    def _submit(self) -> None:
        latest = self._latest
        counts = self._counts

        def advance() -> tuple[Chain, Draws]:
            latest[0], draw = self._step(latest[0], *counts)
            return latest[0], draw

        self._queue.append(self._worker.submit(advance))

    def take(self) -> tuple[Chain, Draws]:
        chain, draw = self._queue.popleft().result()
        self._taken = chain
        self._submit()
        return chain, draw

    def close(self) -> None:
        self._worker.shutdown(cancel_futures=True)
