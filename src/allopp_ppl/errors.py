"""The errors that users can mend."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

EXAMPLES = 3
MOST_LINES = 24
ALL = "`allopp check --verbose` lists all"


def grouped(messages: Iterable[str]) -> list[str]:
    """About one screen: a few examples of each kind, and a count of the rest. Messages of a kind end in the same words."""
    kinds: dict[tuple[str, ...], list[str]] = {}
    for message in messages:
        kinds.setdefault(tuple(re.sub(r"'[^']*'|\d", "", message[-200:]).split()[-4:]), []).append(message)
    lines = []
    for own in kinds.values():
        is_long = len(own) > EXAMPLES + 1
        lines += [*own[:EXAMPLES], f"... and {len(own) - EXAMPLES} more like these ({ALL})."] if is_long else own
    return lines if len(lines) <= MOST_LINES else [*lines[:MOST_LINES], f"... and more of other kinds ({ALL})."]


def listing(names: Sequence[str], most: int = 8) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


class AlloppError(Exception):
    """A failure whose message is meant for the user: the command line prints it without a traceback."""


class InputError(AlloppError, ValueError):
    """Bad data or settings. Each of `problems` names the place, the cause and the remedy."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        if len(self.problems) == 1:
            return self.problems[0]
        return "\n".join([f"{len(self.problems)} problems:", *(f"- {line}" for line in grouped(self.problems))])


class StorageError(AlloppError):
    """Results or a checkpoint could not be written."""


class FileInUse(StorageError):
    """A file could not be replaced, although its successor was written."""


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StorageError(
            f"{path}: cannot be written ({error.strerror or error}). If the disk is full, free some space. Any earlier "
            "checkpoint is whole: give --resume to go on from it."
        ) from None
