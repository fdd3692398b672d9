"""One run at a time in a folder, and no results lost unless the user asks."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from allopp_ppl.errors import InputError, writing
from allopp_ppl.ledger import Ledger
from allopp_ppl.runs.storage import STATE_FILE
from allopp_ppl.settings import FIGURE_FORMATS

CHECKPOINT = "checkpoint"
SUMMARY = "summary.json"
POSTERIOR = "posterior.nc"


def _figures(*names: str) -> tuple[str, ...]:
    return tuple(f"figures/{name}.{format}" for name in names for format in FIGURE_FORMATS)


OF_EVERY_RUN = (
    SUMMARY,
    POSTERIOR,
    "chain-[0-9]*.log",
    "chain-[0-9]*.trees",
    "consensus.tree",
    "gene-trees.nex",
    "network.nwk",
    "assignments.tsv",
    "strays.tsv",
    "locus-support.tsv",
    "report.html",
    *_figures("network", "mul_tree"),
)
DATED = ("ages.tsv", "dated.tree", "dated-network.nwk")
RESULTS = (*OF_EVERY_RUN, *DATED, *_figures("cloud", "assignments", "support", "prior", "trace", "rank"))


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


def _found(folder: Path, patterns: Sequence[str]) -> list[str]:
    return [file.relative_to(folder).as_posix() for pattern in patterns for file in folder.glob(pattern)]


def _names_us(file: Path) -> bool:
    with suppress(OSError), file.open("rb") as stream:
        return b"allopp-ppl" in stream.read(1_000_000)
    return False


def ledger_of(folder: Path) -> Ledger:
    """Without a ledger, a checkpoint or a summary of ours vouches for the results beside it, and a posterior for itself."""
    if (folder / CHECKPOINT / STATE_FILE).exists() or _names_us(folder / SUMMARY):
        return Ledger(folder, _found(folder, RESULTS))
    return Ledger(folder, [POSTERIOR] if _names_us(folder / POSTERIOR) else [])


def will_resume(folder: Path, resume: bool, overwrite: bool) -> bool:
    has_checkpoint = (folder / CHECKPOINT / STATE_FILE).exists()
    if resume and overwrite:
        raise InputError("--resume and --overwrite contradict each other. Give only one.")
    ledger_of(folder).check(dict.fromkeys(_found(folder, OF_EVERY_RUN)))
    if not overwrite and not (resume and has_checkpoint) and (has_checkpoint or _found(folder, OF_EVERY_RUN)):
        remedy = (
            "Give --resume to go on with it, --overwrite"
            if has_checkpoint
            else "It has no checkpoint to resume. Give --overwrite"
        )
        raise InputError(f"{folder}: it already holds the results of a run. {remedy} to replace it, or another --out.")
    return resume and has_checkpoint


def clear(folder: Path) -> None:
    """Remove what a run wrote, and nothing else."""
    ledger = ledger_of(folder)
    checkpoint = _found(folder, [f"{CHECKPOINT}/{STATE_FILE}", f"{CHECKPOINT}/draws-*.bin"])
    with writing(folder):
        for name in [*filter(ledger.is_ours, _found(folder, RESULTS)), *checkpoint]:
            (folder / name).unlink()
    ledger.claim({})
