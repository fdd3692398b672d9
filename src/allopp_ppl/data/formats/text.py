"""The one place where files become text, and where names are compared."""

import codecs
import difflib
import fnmatch
import gzip
import re
import unicodedata
import zlib
from collections.abc import Iterable
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

from allopp_ppl.data import limits
from allopp_ppl.errors import InputError

MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
QUOTED = r"'(?:[^'\n]|'')*+'|\"[^\"\n]*+\""
INVISIBLE = re.compile("[\ufeff\u200b-\u200f\u2060\x1a]")


def bare_name(path: Path) -> Path:
    """The file's name without `.gz`."""
    return Path(path.stem if path.suffix.lower() == ".gz" else path.name)


def read_bytes(path: Path, limit: int = limits.FILE_BYTES) -> bytes:
    try:
        with path.open("rb") as file:
            content = (gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file).read(limit + 1)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path}: the gzip data are damaged ({error}). Copy or compress the file again.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path and its permissions.") from None
    limits.enforce(str(path), "bytes (after gunzip)", len(content), limit, "Split it, or keep only what you need.")
    return content


def size_after_gunzip(path: Path) -> int:
    """Counted no further than the limit on one file, and 0 if it cannot be read: `read_bytes` reports both."""
    if not path.is_file():  # a pipe can be read only once
        return 0
    with suppress(OSError, EOFError, zlib.error), path.open("rb") as file:
        if file.peek(2)[:2] != b"\x1f\x8b":
            return min(path.stat().st_size, limits.FILE_BYTES)
        return gzip.GzipFile(fileobj=file).seek(limits.FILE_BYTES)
    return 0


def decode(content: bytes, where: str, notes: list[str]) -> str:
    """Unicode in any of its forms, or else Windows-1252 with a note. All line ends become newlines."""
    encoding = next((name for mark, name in MARKS if content.startswith(mark)), "utf-8")
    head = content[:400]
    if encoding == "utf-8" and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise InputError(f"{where}: damaged {encoding} at byte {error.start}. Save it again as UTF-8.") from None
        text = content.decode("cp1252", "replace")
        line = content.count(b"\n", 0, error.start) + 1
        notes.append(
            f"{where}, line {line}: not UTF-8, so read as Windows-1252. If names look wrong, save it as UTF-8."
        )
    if "\0" in text.rstrip("\0"):
        raise InputError(f"{where}: not a text file. Export it as plain text.")
    text = text.rstrip("\0").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").replace("\x1a", "")
    return text if text.isascii() else unicodedata.normalize("NFC", INVISIBLE.sub("", text)).replace("\xa0", " ")


def read_text(path: Path, notes: list[str], limit: int = limits.FILE_BYTES) -> str:
    content = read_bytes(path, limit)
    if content.startswith(b"PK\x03\x04") or content[257:262] == b"ustar":
        raise InputError(
            f"{path}: this is a zip or tar archive. Unpack it first, and give the folder that you unpack it to."
        )
    return decode(content, str(path), notes)


def tidy(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).split())


def name_key(name: str) -> str:
    """A space and an underscore count as the same."""
    return tidy(name).replace(" ", "_")


def shorten(text: str) -> str:
    return repr(text if len(text) <= 80 else text[:77] + "...")


def suggestion(name: str, known: Iterable[str]) -> str:
    by_folded = {name_key(each).casefold(): each for each in known}
    nearest = difflib.get_close_matches(name_key(name).casefold()[:200], by_folded, n=1, cutoff=0.6)
    return f" Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""


def line_of(text: str, position: int) -> int:
    return text.count("\n", 0, position) + 1


def unquote(word: str) -> str:
    return word[1:-1].replace("''", "'") if len(word) > 1 and word[0] == word[-1] and word[0] in "'\"" else word


@lru_cache(maxsize=4096)
def _pattern(pattern: str) -> re.Pattern[str]:
    return re.compile(fnmatch.translate(re.sub(r"([?\[])", r"[\1]", name_key(pattern))))


def matches(key: str, pattern: str) -> bool:
    """`key` is a `name_key`. Only `*` is special in the pattern."""
    return _pattern(pattern).match(key) is not None
