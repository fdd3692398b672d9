"""Tell the user how a run is going: a bar in a terminal or a notebook, and a plain line now and then elsewhere."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

LINE_SECONDS = 30


class Progress:
    """If its reader goes away, the run goes on unseen."""

    def __init__(self, shown: bool) -> None:
        self.shown = shown and sys.stderr is not None
        self._last_line = time.monotonic() - LINE_SECONDS + 5
        self._bar: Any = None

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except (OSError, ValueError):  # the latter if the stream was closed
            self.shown = False

    def say(self, text: str) -> None:
        if self.shown:
            with self._writing():
                tqdm.write(text, file=sys.stderr)

    def update(self, share: float, text: str, seconds_left: float | None) -> None:
        if not self.shown:
            return
        text += f", about {tqdm.format_interval(seconds_left)} left" if seconds_left is not None else ""
        with self._writing():
            if sys.stderr.isatty() or "ipykernel" in sys.modules:
                if self._bar is None:
                    self._bar = tqdm(total=1.0, bar_format="{percentage:3.0f}%|{bar:20}| {elapsed} {desc}", leave=False)
                self._bar.n = min(share, 1.0)
                self._bar.set_description_str(text)
            elif time.monotonic() - self._last_line >= LINE_SECONDS:
                self._last_line = time.monotonic()
                print(text, file=sys.stderr, flush=True)

    def close(self) -> None:
        if self._bar is not None:
            with self._writing():
                self._bar.close()
            self._bar = None
