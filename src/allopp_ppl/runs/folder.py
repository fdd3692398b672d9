"""One run at a time in a folder, and no results lost unless the user asks."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from allopp_ppl.errors import InputError, writing
from allopp_ppl.runs.storage import STATE_FILE

CHECKPOINT = "checkpoint"
RESULTS = (
    "summary.json",
    "posterior.nc",
    "chain-[0-9]*.log",
    "chain-[0-9]*.trees",
    "consensus.tree",
    "gene-trees.nex",
    "network.nwk",
    "assignments.tsv",
    "strays.tsv",
    "report.html",
    *(f"figures/{name}.???" for name in ("network", "mul_tree", "cloud", "assignments", "prior", "trace", "rank")),
)


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """The system frees the lock when the process ends, however it ends."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: it is a file. Give a folder as --out.")
    lock = FileLock(folder / ".lock")
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire(blocking=False)
        except Timeout:
            raise InputError(
                f"{folder}: another run is using this folder. Wait for it to end, or choose another --out."
            ) from None
    try:
        yield
    finally:
        lock.release()


def _results(folder: Path) -> list[Path]:
    return [file for pattern in RESULTS for file in folder.glob(pattern)]


def will_resume(folder: Path, resume: bool, overwrite: bool) -> bool:
    has_checkpoint = (folder / CHECKPOINT / STATE_FILE).exists()
    if resume and overwrite:
        raise InputError("--resume and --overwrite contradict each other. Give only one.")
    if not overwrite and not (resume and has_checkpoint) and (has_checkpoint or _results(folder)):
        remedy = (
            "Give --resume to go on with it, --overwrite"
            if has_checkpoint
            else "It has no checkpoint to resume. Give --overwrite"
        )
        raise InputError(f"{folder}: it already holds the results of a run. {remedy} to replace it, or another --out.")
    return resume and has_checkpoint


def clear(folder: Path) -> None:
    """Remove what a run wrote, and nothing else."""
    with writing(folder):
        for file in [
            *_results(folder),
            *folder.glob(f"{CHECKPOINT}/{STATE_FILE}"),
            *folder.glob(f"{CHECKPOINT}/draws-*.bin"),
        ]:
            file.unlink()
