"""Files that appear whole or not at all."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from allopp_ppl.errors import FileInUse, writing

RETRIES = (0.05, 0.1, 0.2, 0.4, 0.8)  # seconds


def _replace(part: Path, path: Path) -> None:
    """Windows refuses while any program has either file open, which a virus scanner or an indexer has only briefly."""
    for seconds in RETRIES:
        with suppress(PermissionError):
            return os.replace(part, path)
        time.sleep(seconds)
    raise FileInUse(
        f"{path}: cannot be replaced. If another program has it open, close it there. Then repeat the command, with --resume "
        "if it is a run."
    )


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Write to the path that this yields. It takes the place of `path` only once it is whole and on the disk."""
    part = path.with_name(f".part-{path.name}")
    try:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield part
            with part.open("rb+") as file:
                os.fsync(file.fileno())
            _replace(part, path)
    finally:
        with suppress(OSError):
            part.unlink()
