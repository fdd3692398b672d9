"""Every parser, with valid inputs to start from. Property tests and the fuzzer both use this table."""

import gzip
import io
import tempfile
from pathlib import Path

import openpyxl
from hypothesis import strategies as st

from allopp_ppl.data.sources import Sources, read_sources
from allopp_ppl.data.table.cells import samples_from_bytes
from allopp_ppl.errors import InputError

ROWS = {"a_1": "ACGTACGTAC", "b_1": "ACGTTCGTAC", "z_1p": "ACRTACG-AC", "z_1q": "ACGTACGTTT"}
TABLE = [
    ("sequence", "individual", "species", "ploidy"),
    ("a_1", "a1", "a", 2),
    ("b_1", "b1", "b", 2),
    ("z_1p", "z1", "z", 4),
    ("z_1q", "z1", "z", 4),
]


def fasta(rows=ROWS):
    return "".join(f">{name}\n{bases}\n" for name, bases in rows.items())


def lines(rows=ROWS, part=slice(None), named=True):
    return "".join(f"{name:12}{bases[part]}\n" if named else bases[part] + "\n" for name, bases in rows.items())


def nexus(matrix=None, format="", after="", sites=10, count=4):
    head = (
        f"#NEXUS\nbegin data;\ndimensions ntax={count} nchar={sites};\nformat datatype=dna gap=- missing=? {format};\n"
    )
    return f"{head}matrix\n{matrix or lines()};\nend;\n{after}"


def nexml(loci=("one",)):
    otus = "".join(f'<otu id="t{k}" label="{name}"/>' for k, name in enumerate(ROWS))
    rows = "".join(f'<row otu="t{k}"><seq>{bases}</seq></row>' for k, bases in enumerate(ROWS.values()))
    matrices = "".join(
        f'<characters label="{name}" xsi:type="nex:DnaSeqs"><matrix>{rows}</matrix></characters>' for name in loci
    )
    return f'<nexml xmlns="http://www.nexml.org/2009" xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance"><otus>{otus}</otus>{matrices}</nexml>'


def table(separator="\t", rows=TABLE):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def workbook(rows=TABLE):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Notes"])
    sheet = book.create_sheet()
    for row in [["Vouchers"], [], *rows]:
        sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


def _alignment(content):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "locus").write_bytes(content)
        read_sources(Path(folder, "locus"))


def _text(content):
    Sources().add_text(content.decode("utf-8", "replace"), "file", "locus")


def _partitions(content):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "parts").write_bytes(content)
        read_sources({"all": ROWS}, Path(folder, "parts"))


def _priors(content):
    from allopp_ppl.configuration.priors_file import priors_from_toml

    priors_from_toml(content.decode("utf-8", "replace"), "priors.toml").describe()


def _network(content):
    from allopp_ppl.simulation.networks import history_from_newick

    assert history_from_newick(content.decode("utf-8", "replace"), "network", 0.01).stretches


SETS = (
    "begin sets;\ncharset one = 1-4;\ncharset 'two' = 5-.;\ncharset both = one two;\ncharset third = 3-10\\3;\nend;\n"
)
BEAST = (
    '<beast><alignment id="one"><sequence><taxon idref="a"/>ACGT</sequence><sequence><taxon idref="b"/>AC?T</sequence></alignment>'
    '<alloppSpecies><apsp id="a" ploidylevel="2"><individual id="i"><taxon idref="a"/></individual></apsp></alloppSpecies></beast>'
)
PRIORS = 'preset = "starbeast"\neta = { distribution = "Gamma", concentration = 2, rate = 100 }\nscenarios = [1, 1, 0]\ntip_shape = 3\n'
PARSERS = {
    "fasta": (_alignment, [fasta(), fasta().encode("utf-16"), gzip.compress(fasta().encode(), mtime=0)]),
    "clustal": (_text, [f"CLUSTAL W\n\n{lines(part=slice(6))}{'':12}** *\n\n{lines(part=slice(6, None))}"]),
    "phylip": (
        _text,
        [
            "4 10\n" + lines(),
            ("4 10\n" + lines() + "\n") * 2,
            "4 10\n" + lines(part=slice(6)) + lines(part=slice(6, None), named=False),
        ],
    ),
    "nexus": (
        _text,
        [
            nexus(after=SETS),
            nexus(
                after="begin sets; charpartition genes = one: 1-4, two: 5-.; end; begin assumptions; exset * x = 2 9; end;"
            ),
            nexus(lines({name: bases + "01" for name, bases in ROWS.items()}), sites=12).replace(
                "dna", "mixed(dna:1-10,standard:11-12)"
            ),
            nexus(lines(part=slice(6)) + lines(part=slice(6, None)), "interleave"),
            nexus("'a 1' [x] AC{AG}T\nb .(CT).A\n", sites=4, count=2),
        ],
    ),
    "xml": (_text, [nexml(("one", "two")), BEAST]),
    "table": (lambda content: samples_from_bytes(content, "table", []), [table(), table(";"), table(" "), workbook()]),
    "partitions": (
        _partitions,
        [
            "DNA, one = 1-4\nGTR+G, two = 5-7, 8-10\n",
            SETS,
            "#nexus\nbegin sets; charset one = all: 1-4; charset two = DNA, 5-10\\2 6-10\\2; end;",
        ],
    ),
    "priors": (
        _priors,
        [
            PRIORS,
            'frequencies = { distribution = "Dirichlet", concentration = [1, 2, 2, 1] }\n'
            '[root_height]\ndistribution = "Uniform"\nlow = 0\nhigh = 1\n',
        ],
    ),
    "network": (
        _network,
        [
            "((a:2,((y:0.5,z:0.5):0.5)#H1:1::0.4):1,(b:1.5,#H1:0.5):1.5);",
            "(((a:3,((t:1,(h:0.5)#H2:0.5):1)#H1:1):1,(b:3,#H1:1):1):1,(d:1,#H2:0.5):4);",
            "((a:1,z_A:1):1,('b c':1,z_B:1):1);",
        ],
    ),
}


def seeds(name):
    return [seed if isinstance(seed, bytes) else seed.encode() for seed in PARSERS[name][1]]


def parse(name, content):
    """Whether the content was taken. Any failure but an InputError is a bug."""
    try:
        PARSERS[name][0](content)
    except InputError as error:
        assert str(error)
        return False
    return True


NAME = (
    st.text("abZ09_-.,:;'\"()[]{}<>=+&#$\\/ Šé", min_size=1, max_size=8)
    .map(lambda name: " ".join(name.split()))
    .filter(lambda name: any(map(str.isalnum, name)))
)


NAMES = st.lists(NAME, min_size=2, max_size=6, unique_by=lambda name: name.replace(" ", "_").casefold())
