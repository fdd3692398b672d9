"""Seeded property tests of the readers."""

import dendropy
import parsers
import pytest
from hypothesis import given
from hypothesis import strategies as st
from parsers import NAMES

import allopp_ppl as allopp
from allopp_ppl.data.sources import Sources
from allopp_ppl.data.table.cells import read_samples, write_table

EDITS = st.lists(
    st.tuples(
        st.floats(0, 1),
        st.integers(0, 12),
        st.binary(max_size=3) | st.sampled_from([b"'", b"[", b";", b"\n", b"0", b"9" * 30]),
    ),
    max_size=4,
)


@pytest.mark.parametrize("parser", parsers.PARSERS)
@given(which=st.integers(0, 9), edits=EDITS)
def test_a_damaged_file_is_read_or_refused(parser, which, edits):
    content = parsers.seeds(parser)[which % len(parsers.seeds(parser))]
    assert parsers.parse(parser, content)
    for place, removed, inserted in edits:
        start = int(place * len(content))
        content = content[:start] + inserted + content[start + removed :]
    parsers.parse(parser, content)


@given(names=NAMES, data=st.data(), schema=st.sampled_from(["fasta", "nexus", "nexml"]))
def test_what_dendropy_writes_is_read_back(names, data, schema):
    sites = data.draw(st.integers(1, 90))
    rows = {name: data.draw(st.text("ACGTRYKN-?", min_size=sites, max_size=sites)) for name in names}
    if schema == "nexml":  # DendroPy's writer escapes other signs as JSON does
        rows = {f"t{k}": bases for k, bases in enumerate(rows.values())}
    sources = Sources()
    sources.add_text(dendropy.DnaCharacterMatrix.from_dict(rows).as_string(schema), "file", "locus")
    assert {row.name.replace(" ", "_"): row.bases for row in sources.alignments[0].rows} == {
        k.replace(" ", "_"): v for k, v in rows.items()
    }


def blocks(rows, width, named=True):
    return "\n".join(
        "".join(
            f"{name if named or not start else '':12}{bases[start : start + width]}\n" for name, bases in rows.items()
        )
        for start in range(0, len(rows["t0"]), width)
    )


def beast(rows):
    sequences = "".join(f'<sequence><taxon idref="{name}"/>{bases}</sequence>' for name, bases in rows.items())
    return f'<beast><alignment id="locus">{sequences}</alignment></beast>'


WRITERS = {
    "clustal": lambda rows, width: "CLUSTAL W (1.83)\n\n" + blocks(rows, width),
    "phylip": lambda rows, width: f"{len(rows)} {len(rows['t0'])}\n" + blocks(rows, width, False),
    "bpp": lambda rows, width: (f"{len(rows)} {len(rows['t0'])}\n" + blocks(rows, 99) + "\n") * 2,
    "nexus": lambda rows, width: parsers.nexus(
        blocks(rows, width), "interleave", sites=len(rows["t0"]), count=len(rows)
    ),
    "nexus on one line": lambda rows, _: parsers.nexus(
        blocks(rows, 99), sites=len(rows["t0"]), count=len(rows)
    ).replace("\n", " "),
    "beast": lambda rows, _: beast(rows),
}


@pytest.mark.parametrize("writer", WRITERS)
@given(count=st.integers(2, 6), sites=st.integers(1, 90), width=st.integers(10, 60), data=st.data())
def test_each_other_format_is_read_back(writer, count, sites, width, data):
    rows = {f"t{k}": data.draw(st.text("ACGTRYKN-?", min_size=sites, max_size=sites)) for k in range(count)}
    sources = Sources()
    sources.add_text(WRITERS[writer](rows, width), "file", "locus")
    assert [{row.name: row.bases for row in each.rows} for each in sources.alignments] == [rows] * (
        1 + (writer == "bpp")
    )


@given(names=NAMES)
def test_tables_keep_names_as_text(tmp_path_factory, names):
    path = tmp_path_factory.getbasetemp() / "table.tsv"
    write_table(path, [parsers.TABLE[0], *((name, name, name, 2) for name in names)])
    assert [tuple(sample) for sample in read_samples(path, []).by_key.values()] == [(name,) * 3 for name in names]
    assert not any(
        cell.strip('"')[:1] in "=+-@" for cell in path.read_text().split("\n")[1].split("\t") if cell.strip('"')
    )


def test_iupac_codes_are_sets_of_bases():
    locus = allopp.load({"one": {"a_1": "AARN-", "b_1": "AAGTT"}}, parsers.TABLE[1:]).loci[0]
    assert dict(zip(map(tuple, locus.patterns.T.tolist()), locus.weights, strict=True)) == {
        (1, 1): 2,
        (5, 4): 1,
        (15, 8): 2,
    }


@pytest.mark.parametrize(("parser", "content"), [("clustal", b"CLUSTAL\n\na_1 AC\n \r\x0b\nb_1 AC\n")])
def test_what_fuzzing_found(parser, content):
    assert parsers.parse(parser, content)
