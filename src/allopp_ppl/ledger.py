"""Which files in a folder this program wrote. It replaces no others."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from allopp_ppl.errors import InputError, listing
from allopp_ppl.files import replacing

LEDGER = ".allopp-files.json"


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


class Ledger:
    """It lists names. A name with digests is ours only while the file has one of those contents, as befits a file that users
    may well edit. Earlier releases kept no ledger, so a folder without one has the `assumed` names."""

    def __init__(self, folder: Path, assumed: Iterable[str] = ()) -> None:
        self.folder = folder
        self.files: dict[str, list[str]] = {name: [] for name in assumed}
        with suppress(OSError, ValueError, TypeError):
            self.files = dict(json.loads((folder / LEDGER).read_bytes()))

    def is_ours(self, name: str, content: bytes | None = None) -> bool:
        """A file that already holds the `content` to be written loses nothing either."""
        path = self.folder / name
        if not path.exists() or self.files.get(name) == []:
            return True
        allowed = [*self.files.get(name, []), *([] if content is None else [_digest(content)])]
        with suppress(OSError):
            return bool(allowed) and _digest(path.read_bytes()) in allowed
        return False

    def check(self, contents: Mapping[str, bytes | None]) -> None:
        if foreign := [name for name, content in contents.items() if not self.is_ours(name, content)]:
            raise InputError(
                f"{self.folder}: writing here would replace {listing(foreign, 4)}, which allopp-ppl did not write, or which "
                "has been changed since. Nothing was replaced. Choose another folder, or move those files."
            )

    def claim(self, contents: Mapping[str, bytes | None]) -> None:
        """Call it before writing any of these files. A file is listed by its content if that is given, and else by its name."""
        self.check(contents)
        self.files = {name: digests for name, digests in self.files.items() if (self.folder / name).exists()}
        for name, content in contents.items():
            if content is None:
                self.files[name] = []
            elif name in self.files:  # the present content stays listed, in case the writing is cut short
                self.files[name] = [_digest((self.folder / name).read_bytes()), _digest(content)]
            elif not (self.folder / name).exists():
                self.files[name] = [_digest(content)]
        with replacing(self.folder / LEDGER) as part:
            part.write_text(json.dumps(self.files))
