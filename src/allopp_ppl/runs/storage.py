"""Draws and checkpoints on disk. At every moment the folder holds one whole checkpoint, and no file holds a pickle."""

import json
import os
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np

from allopp_ppl.errors import InputError, writing
from allopp_ppl.files import replacing
from allopp_ppl.moves.catalogue import MOVES
from allopp_ppl.moves.chain import Chain

CHECKPOINT_FORMAT = 3
STATE_FILE = "state.npz"
BY_MOVE = ("tuning/log_shift", "tuning/share", "window/shifts", "tally/")  # arrays with a row for each move


def _damaged(path: Path) -> InputError:
    return InputError(
        f"{path}: the checkpoint is damaged, as these draws are missing, cut short or not those that were written. Restore the "
        "file, or start afresh with --overwrite."
    )


def _read_blocks(path: Path, dtype: np.dtype, chains: int, count: int, checksum: int | None) -> Iterator[np.ndarray]:
    """An even number of draws at a time, so that reading takes little memory. Damage is raised after the last block."""
    if not count:
        return
    if not path.is_file() or path.stat().st_size < count * chains * dtype.itemsize:
        raise _damaged(path)
    step = 2 * max(1, 4_000_000 // (chains * dtype.itemsize))
    found = 0
    for start in range(0, count, step):
        block = np.fromfile(path, dtype, min(step, count - start) * chains, offset=start * chains * dtype.itemsize)
        found = zlib.crc32(block.tobytes(), found)
        yield block.reshape(-1, chains)
    if checksum not in (None, found):
        raise _damaged(path)


def _are_plausible(records: np.ndarray) -> bool:
    """All that can be asked of draws without a checksum: the chains keep step, and each draw's trees are trees."""
    sweep, parent, height, children = (records[name] for name in ("sweep", "parent", "height", "gene_children"))
    nodes = parent.shape[-1]
    in_step = (sweep == sweep[:, :1]).all() and (np.diff(sweep, axis=0, prepend=0) > 0).all()
    leads_up = (parent >= np.minimum(np.arange(1, nodes + 1), nodes - 1)).all() and (parent < nodes).all()
    is_real = records["gene_height"] > 0
    joins_two = ((children[..., 0] != children[..., 1]) == is_real).all() and is_real[..., 0].all()
    return bool(in_step and leads_up and joins_two and (height[..., nodes // 2 + 1 :] > 0).all())


class DrawFile:
    """Records of fixed size, one for each chain at each draw. Thinning or clearing starts a new generation of the file,
    and the old one stays until a checkpoint no longer needs it.

    `checksum` is the CRC-32 of the first `count` draws, and every reading tests it. Before format 3 there was none."""

    def __init__(
        self,
        folder: Path,
        chains: int,
        fields: list | None = None,
        generation: int = 0,
        count: int = 0,
        checksum: int | None = None,
    ) -> None:
        self.folder = folder
        self.chains = chains
        self.fields = fields
        self.generation = generation
        self.count = count
        self.checksum = checksum
        found = 0
        for block in self._blocks():
            found = zlib.crc32(block.tobytes(), found)
            if checksum is None and not _are_plausible(block):
                raise _damaged(self.path)
        self.checksum = found

    @property
    def path(self) -> Path:
        return self.folder / f"draws-{self.generation}.bin"

    @property
    def dtype(self) -> np.dtype:
        return np.dtype([(name, kind, tuple(shape)) for name, kind, shape in self.fields or []])

    def describe(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("chains", "fields", "generation", "count", "checksum")}

    def _write(self, records: np.ndarray) -> None:
        with writing(self.path):
            self.folder.mkdir(parents=True, exist_ok=True)
            with self.path.open("rb+" if self.count else "wb") as file:
                file.seek(self.count * self.chains * self.dtype.itemsize)  # over whatever followed the checkpoint
                file.write(records.tobytes())
        self.count += len(records)
        self.checksum = zlib.crc32(records.tobytes(), self.checksum or 0)

    def append(self, draws: dict[str, np.ndarray]) -> None:
        self.fields = self.fields or [[name, values.dtype.str, values.shape[2:]] for name, values in draws.items()]
        records = np.empty(draws["sweep"].shape[::-1], self.dtype)
        for name, _, _ in self.fields:
            records[name] = draws[name].swapaxes(0, 1)
        self._write(records)

    def _blocks(self) -> Iterator[np.ndarray]:
        return _read_blocks(self.path, self.dtype, self.chains, self.count, self.checksum)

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
        self.generation += 1
        self.count = 0
        self.checksum = 0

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
        with suppress(PermissionError):  # on Windows, while another program has it open
            old.unlink()


def read_checkpoint(folder: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    path = folder / STATE_FILE
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            if failed := stored.zip.testzip():
                raise ValueError(f"{failed} fails its checksum")
            arrays = dict(stored)
        record = json.loads(arrays.pop("record").tobytes())
        version = record["format"]
    except Exception as error:  # a damaged archive raises many kinds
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
            stored = arrays.get(f"{k}/{name}", leaf)
            # Many chains of an earlier release kept a longer window of warm-up. Its first rows serve.
            return stored[: len(leaf)] if name.startswith("window/") and leaf.ndim else stored
        by_move = dict(zip(moves, arrays[f"{k}/{name}"], strict=True))
        return np.stack([by_move.get(move, row) for move, row in zip(MOVES, leaf, strict=True)])

    return [
        jax.tree.unflatten(jax.tree.structure(chain), [restored(k, *item) for item in _named_leaves(chain).items()])
        for k, chain in enumerate(fresh)
    ]
