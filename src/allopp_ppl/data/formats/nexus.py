"""NEXUS: the DNA matrices in a file, and its charsets.

DendroPy hangs on a file that is cut short and on a charset of charsets, so the file is split into commands and rows here,
and DendroPy is given one whole matrix at a time.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

from allopp_ppl.data import limits
from allopp_ppl.data.formats.alignment import NOT_DNA, SPELLINGS, Row
from allopp_ppl.data.formats.matrices import read_matrix
from allopp_ppl.data.formats.text import line_of, name_key
from allopp_ppl.errors import InputError

QUOTED = r"'(?:[^'\n]|'')*+'|\"[^\"\n]*+\""
SPECIAL = re.compile(rf"[\[;]|(?<![^\s=;\]])(?:{QUOTED})")
BRACKET = re.compile(r"[\[\]]")
WORD = re.compile(rf"\s*+({QUOTED}|\S++)")
OPTION = re.compile(rf"(\w++)(?:\s*+=\s*+({QUOTED}|[^\s=]++))?")
BASE_SET = re.compile(r"[{(]([ACGTUacgtu,]{1,12})[})]")
DEFINITION = re.compile(rf"\s*+\*?\s*+({QUOTED}|[^\s=]++)[^=]*+=(.*)", re.S)


class Command(NamedTuple):
    name: str
    text: str
    line: int


class Nexus(NamedTuple):
    matrices: list[tuple[str | None, list[Row]]]  # with their titles
    charsets: list[tuple[str, str, int]]  # name, definition, line


def unquote(word: str) -> str:
    return word[1:-1].replace("''", "'") if len(word) > 1 and word[0] == word[-1] and word[0] in "'\"" else word


def _comment_end(text: str, start: int, source: str) -> int:
    depth = 0
    for bracket in BRACKET.finditer(text, start):
        depth += 1 if bracket[0] == "[" else -1
        limits.check_nesting(source, depth)
        if not depth:
            return bracket.end()
    raise InputError(f"{source}, line {line_of(text, start)}: a comment is never closed. Add the missing ']'.")


def _commands(text: str, source: str) -> Iterator[Command]:
    """Split at semicolons and drop comments, keeping their line ends so that line numbers hold."""
    position, line, parts = 0, 1, []
    while found := SPECIAL.search(text, position):
        parts.append(text[position : found.start()])
        position = _comment_end(text, found.start(), source) if found[0] == "[" else found.end()
        if found[0] == "[":
            parts.append("\n" * text.count("\n", found.start(), position))
        elif found[0] != ";":
            parts.append(found[0])
        else:
            whole, parts = "".join(parts), []
            if word := re.match(r"\s*+(?:#nexus\s++)?(\S++)", whole, re.I):
                yield Command(word[1].lower(), whole[word.end() :], line + whole.count("\n", 0, word.end()))
            line += whole.count("\n")
    if rest := ("".join(parts) + text[position:]).strip():
        if rest.lower() not in ("end", "endblock", "#nexus"):
            raise InputError(
                f"{source}, line {line_of(text, len(text.rstrip()))}: the file ends inside the command "
                f"{rest.split()[0][:30]!r}. It seems to be cut short: copy or export it again."
            )


def _sites(bases: str) -> int:
    return len(BASE_SET.sub("N", bases))


def _lines(command: Command) -> Iterator[tuple[int, str, str, str]]:
    """For each line with text: its number, its first word, the bases after that, and the whole as bases."""
    for number, line in enumerate(command.text.split("\n"), command.line):
        if word := WORD.match(line):
            rest, whole = ("".join(part.split()) for part in (line[word.end() :], line))
            yield number, unquote(word[1]), rest, whole


def _interleaved(command: Command, count: int | None, source: str) -> list[Row]:
    lines = list(_lines(command))
    names = [name_key(name) for _, name, _, _ in lines]
    count = count or len(set(names))
    for index, (number, name, _, _) in enumerate(lines[count:], count):
        if names[index] != names[index % count]:
            if len(set(names)) == len(set(names[:count])) == count:  # later blocks are in another order
                parts: dict[str, list[str]] = {}
                for key, line in zip(names, lines, strict=True):
                    parts.setdefault(key, []).append(line[2])
                return [Row(line[1], "".join(parts[name_key(line[1])]), line[0]) for line in lines[:count]]
            raise InputError(
                f"{source}, line {number}: expected {lines[index % count][1][:80]!r} but found {name[:80]!r}. "
                f"Each block of an interleaved matrix must list the same {count} names (NTAX)."
            )
    return [
        Row(name, "".join(x[2] for x in lines[i::count]), number)
        for i, (number, name, _, _) in enumerate(lines[:count])
    ]


def _sequential(command: Command, sites: int) -> list[Row]:
    records: list[tuple[str, int, list[str]]] = []
    length = sites
    for number, name, rest, whole in _lines(command):
        if records and length + _sites(whole) <= sites and not re.search(r"[\d_']", whole):
            records[-1][2].append(whole)
            length += _sites(whole)
        else:
            records.append((name, number, [rest]))
            length = _sites(rest)
    return [Row(name, "".join(parts), number) for name, number, parts in records]


def _decoded(rows: list[Row], sites: int) -> list[Row]:
    """With match characters and sets of bases written out. Rows with other letters are left for the checks to name."""
    texts = [
        BASE_SET.sub(lambda found: "{" + found[1].replace(",", "") + "}", row.bases.upper()).translate(SPELLINGS)
        for row in rows
    ]
    if not sites or not rows or any(NOT_DNA.search(BASE_SET.sub("", text).replace(".", "")) for text in texts):
        return rows
    lines = "".join(f"t{index} {text}\n" for index, text in enumerate(texts))
    head = f"#NEXUS\nbegin data; dimensions ntax={len(rows)} nchar={sites}; format datatype=dna gap=- missing=? matchchar=.;"
    matrix = read_matrix(f"{head}\nmatrix\n{lines};\nend;\n", "nexus")
    return rows if matrix is None else [row._replace(bases=bases) for row, (_, bases) in zip(rows, matrix, strict=True)]


def _matrix(command: Command, options: dict[str, str], source: str) -> list[Row]:
    place = f"{source}, line {command.line}"
    kind = options.get("datatype", "dna").lower()
    if kind not in ("dna", "rna", "nucleotide"):
        raise InputError(f"{place}: the matrix holds {kind[:40]} data. Give a DNA alignment instead.")
    if "transpose" in options or "nolabels" in options or options.get("labels", "").lower() == "no":
        raise InputError(f"{place}: transposed and unlabelled matrices are not read. Save the alignment as FASTA.")
    if not all(re.fullmatch("[0-9]{1,12}", size) for size in (options.get("nchar", ""), options.get("ntax", "0"))):
        raise InputError(f"{place}: the matrix's size is not given. Put 'DIMENSIONS NTAX=... NCHAR=...;' before it.")
    sites, count = int(options["nchar"]), int(options.get("ntax", 0)) or None
    limits.check_sites(source, sites)
    limits.check_sequences(source, count or 0)
    interleaved = options.get("interleave", "no").lower() not in ("no", "false")
    rows = _interleaved(command, count, source) if interleaved else _sequential(command, sites)
    if count and len(rows) != count:
        raise InputError(
            f"{place}: NTAX is {count} but the matrix has {len(rows)} rows. Correct NTAX, NCHAR or INTERLEAVE."
        )
    if odd := next((row for row in rows if _sites(row.bases) != sites), None):
        raise InputError(
            f"{source}, line {odd.line}: the sequence {odd.name[:80]!r} has {_sites(odd.bases)} sites where NCHAR is {sites}. "
            "Align the sequences, or correct NCHAR."
        )
    symbols = {
        options.get(option, "")[:1]: letter for option, letter in (("gap", "-"), ("missing", "?"), ("matchchar", "."))
    }
    table = {
        ord(case): letter
        for symbol, letter in symbols.items()
        for case in {symbol, symbol.swapcase()}
        if len(case) == 1
    }
    rows = [row._replace(bases=row.bases.translate(table)) for row in rows]
    return _decoded(rows, sites)


def read_nexus(text: str, source: str) -> Nexus:
    nexus, block, title = Nexus([], []), "", None
    options: dict[str, str] = {}
    for command in _commands(text, source):
        if command.name == "begin":
            block, title, options = command.text.strip().lower(), None, {}
        elif command.name == "charset":
            if not (found := DEFINITION.match(command.text)):
                raise InputError(f"{source}, line {command.line}: write a charset as 'CHARSET name = 1-500;'.")
            nexus.charsets.append((unquote(found[1]), found[2], command.line))
            limits.check_loci(source, len(nexus.charsets))
        elif block in ("data", "characters"):
            if command.name == "title":
                title = unquote(command.text.strip())
            elif command.name in ("dimensions", "format"):
                options |= {name.lower(): unquote(value) for name, value in OPTION.findall(command.text)}
            elif command.name == "matrix":
                nexus.matrices.append((title, _matrix(command, options, source)))
    return nexus
