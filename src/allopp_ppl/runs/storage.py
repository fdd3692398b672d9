"""Draws and checkpoints on disk. At every moment the folder holds one whole checkpoint, and no file holds a pickle."""

import json
import os
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from allopp_ppl.errors import InputError, writing
from allopp_ppl.files import replacing
from allopp_ppl.moves.catalogue import MOVES
from allopp_ppl.moves.chain import Chain

CHECKPOINT_FORMAT = 2
STATE_FILE = "state.npz"
BY_MOVE = ("tuning/log_shift", "tuning/share", "window/shifts", "tally/")  # arrays with a row for each move


class DrawFile:
    """Records of fixed size, one for each chain at each draw. Thinning or clearing starts a new generation of the file,
    and the old one stays until a checkpoint no longer needs it."""

    def __init__(
        self, folder: Path, chains: int, fields: list | None = None, generation: int = 0, count: int = 0
    ) -> None:
        self.folder, self.chains, self.fields, self.generation, self.count = folder, chains, fields, generation, count
        if count and (not self.path.is_file() or self.path.stat().st_size < count * chains * self.dtype.itemsize):
            raise InputError(f"{self.path}: it is missing or cut short. Restore it, or start afresh with --overwrite.")

    @property
    def path(self) -> Path:
        return self.folder / f"draws-{self.generation}.bin"

    @property
    def dtype(self) -> np.dtype:
        return np.dtype([(name, kind, tuple(shape)) for name, kind, shape in self.fields or []])

    def describe(self) -> dict[str, Any]:
        return {"chains": self.chains, "fields": self.fields, "generation": self.generation, "count": self.count}

    def _write(self, records: np.ndarray) -> None:
        with writing(self.path):
            self.folder.mkdir(parents=True, exist_ok=True)
            with self.path.open("rb+" if self.count else "wb") as file:
                file.seek(self.count * self.chains * self.dtype.itemsize)  # over whatever followed the checkpoint
                file.write(records.tobytes())
        self.count += len(records)

    def append(self, draws: dict[str, np.ndarray]) -> None:
        self.fields = self.fields or [[name, values.dtype.str, values.shape[2:]] for name, values in draws.items()]
        records = np.empty(draws["sweep"].shape[::-1], self.dtype)
        for name, _, _ in self.fields:
            records[name] = draws[name].swapaxes(0, 1)
        self._write(records)

    def _blocks(self) -> Iterator[np.ndarray]:
        """An even number of draws at a time, so that reading takes little memory."""
        path, count, step = self.path, self.count, 2 * max(1, 4_000_000 // (self.chains * self.dtype.itemsize))
        return (
            np.fromfile(
                path,
                self.dtype,
                min(step, count - start) * self.chains,
                offset=start * self.chains * self.dtype.itemsize,
            ).reshape(-1, self.chains)
            for start in range(0, count, step)
        )

    def read(self, names: Iterable[str] | None = None) -> dict[str, np.ndarray]:
        """With the axes chain and draw."""
        wanted = [name for name, _, _ in self.fields or [] if names is None or name in names]
        draws = {
            name: np.empty((self.chains, self.count, *self.dtype[name].shape), self.dtype[name].base) for name in wanted
        }
        start = 0
        for block in self._blocks():
            for name in wanted:
                draws[name][:, start : start + len(block)] = block[name].swapaxes(0, 1)
            start += len(block)
        return draws

    def clear(self) -> None:
        self.generation, self.count = self.generation + 1, 0

    def rewrite(self, draws: dict[str, np.ndarray]) -> None:
        """With other fields."""
        self.clear()
        self.fields = None
        if draws:
            self.append(draws)

    def halve(self) -> None:
        """Keep every second draw of an even number, the last among them."""
        blocks = self._blocks()
        self.clear()
        for block in blocks:
            self._write(block[1::2])


def name_of(path: tuple) -> str:
    return jax.tree_util.keystr(path, simple=True, separator="/")


def _named_leaves(chain: Chain) -> dict[str, Any]:
    return {name_of(path): leaf for path, leaf in jax.tree.leaves_with_path(chain)}


def save_checkpoint(draws: DrawFile, chains: list[Chain], record: dict[str, Any]) -> None:
    arrays = {f"{k}/{name}": leaf for k, chain in enumerate(chains) for name, leaf in _named_leaves(chain).items()}
    text = json.dumps({"format": CHECKPOINT_FORMAT, "draws": draws.describe(), **record})
    with replacing(draws.folder / STATE_FILE) as part:
        if draws.count:
            with draws.path.open("rb+") as file:
                os.fsync(file.fileno())
        np.savez(part, record=np.frombuffer(text.encode(), np.uint8), allow_pickle=False, **arrays)
    for old in set(draws.folder.glob("draws-*.bin")) - {draws.path}:
        old.unlink()


def read_checkpoint(folder: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    path = folder / STATE_FILE
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            arrays = dict(stored)
        record = json.loads(arrays.pop("record").tobytes())
        version = record["format"]
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path}: the checkpoint is damaged ({error}). Restore it, or start afresh with --overwrite."
        ) from None
    if version > CHECKPOINT_FORMAT:
        raise InputError(f"{path}: it has format {version}, from a later release. Upgrade allopp-ppl to resume it.")
    return record, arrays


def restore_chains(fresh: list[Chain], arrays: dict[str, np.ndarray], moves: list[str]) -> list[Chain]:
    """`moves` are those that the checkpoint knows. Any other keeps the tuning that it has in `fresh`, and so does any
    array that the checkpoint lacks."""

    def restored(k: int, name: str, leaf: np.ndarray) -> np.ndarray:
        if not name.startswith(BY_MOVE):
            return arrays.get(f"{k}/{name}", leaf)
        stored = dict(zip(moves, arrays[f"{k}/{name}"], strict=True))
        return np.stack([stored.get(move, row) for move, row in zip(MOVES, leaf, strict=True)])

    return [
        jax.tree.unflatten(jax.tree.structure(chain), [restored(k, *item) for item in _named_leaves(chain).items()])
        for k, chain in enumerate(fresh)
    ]
