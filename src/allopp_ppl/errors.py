"""The errors that users can mend."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


class AlloppError(Exception):
    """A failure whose message is meant for the user: the command line prints it without a traceback."""


class InputError(AlloppError, ValueError):
    """Bad data or settings. Each of `problems` names the place, the cause and the remedy."""

    SHOWN = 50

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        if len(self.problems) == 1:
            return self.problems[0]
        lines = [f"{len(self.problems)} problems:", *(f"- {problem}" for problem in self.problems[: self.SHOWN])]
        if len(self.problems) > self.SHOWN:
            lines.append(f"... and {len(self.problems) - self.SHOWN} more.")
        return "\n".join(lines)


class StorageError(AlloppError):
    """Results or a checkpoint could not be written."""


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StorageError(
            f"{path}: cannot be written ({error.strerror or error}). If the disk is full, free some space. Any earlier "
            "checkpoint is whole: give --resume to go on from it."
        ) from None
