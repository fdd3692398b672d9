"""NEXUS: the DNA matrices in a file, and its charsets.

DendroPy hangs on a file that is cut short and on a charset of charsets, so the file is split into commands and rows here,
and DendroPy is given one whole matrix at a time.
"""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from allopp_ppl.data import limits
from allopp_ppl.data.formats.alignment import NOT_DNA, Row, blanked, in_letters
from allopp_ppl.data.formats.charsets import Charset, Resolver, Scheme
from allopp_ppl.data.formats.matrices import read_matrix
from allopp_ppl.data.formats.taxon_lists import deleted_taxa
from allopp_ppl.data.formats.text import QUOTED, line_of, name_key, unquote
from allopp_ppl.errors import InputError, listing

SPECIAL = re.compile(rf"[\[;]|(?<![^\s=;\]])(?:{QUOTED})")
BRACKET = re.compile(r"[\[\]]")
WORD = re.compile(rf"\s*+({QUOTED}|\S++)")
OPTION = re.compile(rf"(\w++)(?:\s*+=\s*+({QUOTED}|[^\s=]++))?")
MIXED = re.compile(r"datatype\s*+=\s*+mixed\s*+\(([^()]*+)\)", re.I)
SUBSET = re.compile(rf"({QUOTED}|[^:,]++)\s*+:([^:]*?)(?:,(?=[^:,]*+:)|$)")
LINK = re.compile(rf"characters\s*+=\s*+({QUOTED}|[^\s)]++)", re.I)
HEADING = re.compile(r"\s*+\[([^\[\],]{1,80})(?:,\s*+([0-9]{1,9})\s*+(?:,[^\[\]]*+)?)?\]\s*+")
DNA = ("dna", "rna", "nucleotide")
DEFINITION = re.compile(rf"\s*+\*?\s*+({QUOTED}|[^\s=]++)[^=]*+=(.*)", re.S)


class Command(NamedTuple):
    name: str
    text: str
    line: int


class Matrix(NamedTuple):
    title: str | None
    rows: list[Row]
    scheme: Scheme
    headings: Sequence[str] = ()  # the comments between its blocks


class Nexus(NamedTuple):
    matrices: list[Matrix]
    scheme: Scheme  # of a file that has no matrix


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
    position = 0
    line = 1
    parts = []
    while found := SPECIAL.search(text, position):
        parts.append(text[position : found.start()])
        position = _comment_end(text, found.start(), source) if found[0] == "[" else found.end()
        if found[0] == "[":
            parts.append("\n" * text.count("\n", found.start(), position))
        elif found[0] != ";":
            parts.append(found[0])
        else:
            whole = "".join(parts)
            parts = []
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
    return len(in_letters(bases))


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


def _by_words(command: Command, sites: int) -> list[Row]:
    """Whatever the line breaks: a name, and then words until the sites are full."""
    rows: list[Row] = []
    parts = list[str]()
    length = sites
    for word in WORD.findall(command.text):
        if length >= sites:
            rows.append(Row(unquote(word), "", command.line))
            parts = []
            length = 0
        else:
            parts.append(word)
            length += _sites(word)
            rows[-1] = rows[-1]._replace(bases="".join(parts) if length >= sites else "")
    return rows


def _with_spaced_names(command: Command) -> list[Row]:
    """A line for each sequence in each block, with the bases in its last word."""
    rows: dict[str, tuple[int, list[str]]] = {}
    for number, line in enumerate(command.text.split("\n"), command.line):
        if words := line.split():
            rows.setdefault(" ".join(words[:-1]), (number, []))[1].append(words[-1])
    return [Row(name, "".join(parts), number) for name, (number, parts) in rows.items()]


def _rows(command: Command, interleaved: bool, count: int | None, sites: int, source: str) -> list[Row]:
    """The standard layout or, if that does not give the stated size, a looser one that does."""

    def fits(rows: list[Row]) -> bool:
        return len(rows) == (count or len(rows)) > 0 and all(row.name and _sites(row.bases) == sites for row in rows)

    looser = (read() for read in (lambda: _with_spaced_names(command), lambda: _by_words(command, sites)))
    try:
        rows = _interleaved(command, count, source) if interleaved else _sequential(command, sites)
    except InputError:
        if not fits(rows := _with_spaced_names(command)):
            raise
    return rows if fits(rows) else next(filter(fits, looser), rows)


def _other_data(format: str, line: int) -> list[Charset]:
    """The sites of a mixed matrix that are not DNA."""
    found = MIXED.search(format)
    kinds = SUBSET.findall(found[1]) if found else []
    return [Charset(f"{kind.strip()} data", sites, line) for kind, sites in kinds if kind.strip().lower() not in DNA]


def _decoded(rows: list[Row], sites: int) -> list[Row]:
    """With match characters written out. Rows with other letters are left for the checks to name."""
    texts = [row.bases for row in rows]
    if not sites or not rows or any(NOT_DNA.search(text.replace(".", "")) for text in texts):
        return rows
    lines = "".join(f"t{index} {text}\n" for index, text in enumerate(texts))
    head = f"#NEXUS\nbegin data; dimensions ntax={len(rows)} nchar={sites}; format datatype=dna gap=- missing=? matchchar=.;"
    matrix = read_matrix(f"{head}\nmatrix\n{lines};\nend;\n", "nexus")
    return rows if matrix is None else [row._replace(bases=bases) for row, (_, bases) in zip(rows, matrix, strict=True)]


def _matrix(command: Command, options: dict[str, str], scheme: Scheme) -> list[Row]:
    source = scheme.source
    place = f"{scheme.source}, line {command.line}"
    if "transpose" in options or "nolabels" in options or options.get("labels", "").lower() == "no":
        raise InputError(f"{place}: transposed and unlabelled matrices are not read. Save the alignment as FASTA.")
    if not all(re.fullmatch("[0-9]{1,12}", size) for size in (options.get("nchar", ""), options.get("ntax", "0"))):
        raise InputError(f"{place}: the matrix's size is not given. Put 'DIMENSIONS NTAX=... NCHAR=...;' before it.")
    sites = int(options["nchar"])
    count = int(options.get("ntax", 0)) or None
    limits.check_sites(source, sites)
    limits.check_sequences(source, count or 0)

    # Read the rows, and hold them to the stated size.
    interleaved = options.get("interleave", "no").lower() not in ("no", "false")
    rows = _rows(command, interleaved, count, sites, source)
    if count and len(rows) != count:
        raise InputError(
            f"{place}: NTAX is {count} but the matrix has {len(rows)} rows. Correct NTAX, NCHAR or INTERLEAVE."
        )
    if odd := next((row for row in rows if _sites(row.bases) != sites), None):
        raise InputError(
            f"{source}, line {odd.line}: the sequence {odd.name[:80]!r} has {_sites(odd.bases)} sites where NCHAR is {sites}. "
            "Align the sequences, or correct NCHAR."
        )

    # Put the usual symbols for the file's own, and blank out the sites that are not DNA.
    symbols = {
        options.get(option, "")[:1]: letter for option, letter in (("gap", "-"), ("missing", "?"), ("matchchar", "."))
    }
    table = {
        ord(case): letter
        for symbol, letter in symbols.items()
        for case in {symbol, symbol.swapcase()}
        if len(case) == 1
    }
    rows = [row._replace(bases=in_letters(row.bases.translate(table))) for row in rows]
    for other in scheme.exclusions:
        rows = blanked(rows, Resolver(scheme, sites).sites_of(other).tolist())
    return _decoded(rows, sites)


def _matrices(text: str, command: Command, title: str | None, options: dict[str, str], scheme: Scheme) -> list[Matrix]:
    """One, or one for each block where those are headed [locus, sites], as PhyloNet's are."""
    lines = command.text.split("\n")
    with_comments = text.split("\n")[command.line - 1 :][: len(lines)]
    headings = {k: found for k, line in enumerate(with_comments) if (found := HEADING.fullmatch(line))}
    if not headings or not all(found[2] for found in headings.values()):
        names = [found[1].strip() for found in headings.values() if re.search(r"[^\W\d]", found[1])]
        return [Matrix(title, _matrix(command, options, scheme), scheme, names)]
    matrices = []
    for (start, found), end in zip(headings.items(), [*list(headings)[1:], len(lines)], strict=True):
        block = Command("matrix", "\n".join(lines[start:end]), command.line + start)
        own = Scheme(scheme.source)
        sizes = {"nchar": found[2], "ntax": "0", "interleave": "no"}
        matrices.append(Matrix(found[1].strip(), _matrix(block, options | sizes, own), own))
    return matrices


def _add_sets(command: Command, scheme: Scheme, notes: list[str]) -> None:
    if command.name in ("exclude", "include"):
        definition, _, option = command.text.partition("/")
        if option.strip().lower() == "only":
            scheme.exclusions.append(
                Charset("include" if command.name == "exclude" else "exclude", "all", command.line)
            )
        if definition.strip().lower() in ("gapped", "missambig", "constant", "uninf"):
            notes.append(
                f"{scheme.source}, line {command.line}: {command.name} {definition.strip()} was not followed: the model wants those sites."
            )
        else:
            scheme.exclusions.append(Charset(command.name, definition, command.line))
        return
    if not (found := DEFINITION.match(command.text)):
        raise InputError(
            f"{scheme.source}, line {command.line}: write a {command.name} as '{command.name.upper()} name = ...;'."
        )
    charset = Charset(unquote(found[1]), found[2], command.line)
    if command.name == "charset":
        scheme.charsets.append(charset)
    elif command.name == "charpartition":  # IQ-TREE names a model where others name the subset
        subsets = SUBSET.findall(re.sub(r"\{[^{}]*+\}", "", charset.definition))
        scheme.subsets += [
            Charset(unquote(name.strip()), sites, command.line) for name, sites in subsets if sites.strip()
        ]
    elif not command.text.lstrip().startswith("*"):
        notes.append(
            f"{scheme.source}, line {command.line}: the EXSET {charset.name[:80]!r} has no '*', so its sites were kept."
        )
    elif charset.definition.strip():
        scheme.exclusions.append(charset._replace(name="EXSET"))
    limits.check_loci(scheme.source, len(scheme.charsets) + len(scheme.subsets))


def read_nexus(text: str, source: str, notes: list[str]) -> Nexus:
    """Sets belong to the matrix that they name, or else to the last before them."""
    nexus = Nexus([], Scheme(source))
    block = ""
    title = None
    linked = None
    format = ""
    options: dict[str, str] = {}
    eliminated: list[Charset] = []
    taxon_sets: dict[str, str] = {}
    deletions: list[Command] = []
    not_dna: list[str] = []
    for command in _commands(text, source):
        if command.name == "begin":
            block = command.text.strip().lower()
            title = None
            linked = None
            options = {}
            format = ""
            eliminated = []
        elif command.name == "taxset" and (found := DEFINITION.match(command.text)):
            taxon_sets[name_key(unquote(found[1])).casefold()] = found[2]
        elif command.name in ("delete", "restore", "undelete"):
            deletions.append(command)
        elif command.name in ("link", "charset", "charpartition", "exset", "exclude", "include"):
            # A set, unless it is linked to a matrix that is not DNA.
            named = LINK.search(command.text[:1000])
            owner = name_key(unquote(named[1])) if named else linked
            if command.name == "link":
                linked = owner
            elif (
                not owner
                or len(nexus.matrices) + len(not_dna) < 2
                or any(name_key(x.title or "") == owner for x in nexus.matrices)
            ):
                matrices = [x for x in nexus.matrices if name_key(x.title or "") == owner] or nexus.matrices
                command = command._replace(text=re.sub(r"\([^()]*+\)(?=\s*+=)", "", command.text, count=1))
                _add_sets(command, matrices[-1].scheme if matrices else nexus.scheme, notes)
        elif block in ("data", "characters", "taxa"):
            if command.name == "title":
                title = unquote(command.text.strip())
            elif command.name == "eliminate":
                eliminated.append(Charset("ELIMINATE", command.text, command.line))
            elif command.name in ("dimensions", "format"):
                options |= {name.lower(): unquote(value) for name, value in OPTION.findall(command.text)}
                format += command.text
            elif command.name == "matrix" and not (kind := options.get("datatype", "dna").lower()).startswith(
                (*DNA, "mixed")
            ):
                not_dna.append(f"{source}, line {command.line}: the matrix holds {kind[:40]} data")
            elif command.name == "matrix":
                nexus.matrices.extend(
                    _matrices(
                        text,
                        command,
                        title,
                        options,
                        Scheme(source, exclusions=_other_data(format, command.line) + eliminated),
                    )
                )
                limits.check_loci(source, len(nexus.matrices))
    if not_dna and not nexus.matrices:
        raise InputError(f"{not_dna[0]}. Give a DNA alignment instead.")
    notes += [f"{each}, and was left out." for each in not_dna]
    for matrix in nexus.matrices[:1]:
        matrix.scheme.charsets[:0] = nexus.scheme.charsets
    for matrix in nexus.matrices:
        if len(matrix.headings) > 1 and not matrix.scheme.charsets and not matrix.scheme.subsets:
            notes.append(
                f"{source}: the blocks headed {listing(matrix.headings)} were read as one locus. If they are "
                "several, add a charset for each."
            )
        names = [row.name for row in matrix.rows]
        if deleted := deleted_taxa(names, [command[:2] for command in deletions], taxon_sets):
            notes.append(
                f"{source}: {listing([x for x in names if x in deleted])} left out, as the file's DELETE asks."
            )
            matrix.rows[:] = [row for row in matrix.rows if row.name not in deleted]
    return nexus
