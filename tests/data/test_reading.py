"""Files as people save them: the same data set, or an error that names the cause."""

import gzip
import json
import subprocess
import sys

import dendropy
import pandas as pd
import pytest
from helpers import DATA, SHARED, needs_shared
from parsers import ROWS, SETS, TABLE, fasta, lines, nexml, nexus, table, workbook
from run_beast import beast_xml, read_data

import allopp_ppl as allopp
from allopp_ppl.cli import main
from allopp_ppl.data import limits

EXPECTED = {"a/a1": ["ACGTACGTAC"], "b/b1": ["ACGTTCGTAC"], "z/z1": ["ACGTACGTTT", "ACRTACGNAC"]}
HALVES = lines(part=slice(6)), lines(part=slice(6, None))


def folder_with(tmp_path, files):
    files = files if any(name.startswith("samples") for name in files) else {"samples.tsv": table(), **files}
    for name, content in files.items():
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return tmp_path


SAME = {
    "wrapped, lower case, Windows": {"one.FA": fasta().replace("ACG", "acg\n").replace("\n", "\r\n")},
    "old Mac line ends, byte-order mark": {"one.fas": "\ufeff" + fasta().replace("\n", "\r")},
    "UTF-16 without a mark": {"one.fasta": fasta().encode("utf-16-le")},
    "gzip": {"one.fasta.gz": gzip.compress(fasta().encode())},
    "RNA": {"one.fasta": fasta().replace("T", "U")},
    "descriptions": {"one.fna": fasta({f"{name} from a leaf": bases for name, bases in ROWS.items()})},
    "spaces for underscores": {"one.fasta": fasta().replace("_", " ")},
    "placeholder row": {"one.fasta": fasta() + ">z_1r\n??????NN--\n"},
    "stray files": {"one.fasta": fasta(), "._one.fasta": b"\0\5", "notes.md": "hello", "pom.xml": "<project/>"},
    "PHYLIP": {"one.phy": " 4 10\n" + lines()},
    "PHYLIP, interleaved": {"one.phy": "4 10 I\n" + HALVES[0] + "\n" + lines(part=slice(6, None), named=False)},
    "PHYLIP, named in every block": {"one.phy": "4 10\n" + "\n".join(HALVES)},
    "PHYLIP, wrapped": {
        "one.phy": "4 10\n" + "".join(f"{name} {bases[:3]}\n{bases[3:]}\n" for name, bases in ROWS.items())
    },
    "PHYLIP, strict": {
        "one.phy": "4 10\n" + "".join(f"{name.replace('_', ' '):10}{bases}\n" for name, bases in ROWS.items())
    },
    "NEXUS": {"one.nex": nexus().replace("dna", "nucleotide").replace("=", " = ")},
    "NEXUS, interleaved, comments": {"one.nex": nexus("[a [nested;] note]\n".join(HALVES), "interleave=yes")},
    "NEXUS, wrapped": {
        "one.nex": nexus("".join(f"{name}\n{bases[:4]}\n{bases[4:]}\n" for name, bases in ROWS.items()))
    },
    "NEXUS, quotes, sets and matches": {
        "one.nex": nexus("'a 1' ACGTACGTAC\nb_1 ****T*****\nz_1p **{AG}****-**\nz_1q ********UU\n", "matchchar=*")
    },
    "NeXML": {"one.xml": nexml()},
    "CSV with a title": {
        "one.fa": fasta(),
        "samples.csv": "\ufeffVouchers;;;\n;;;\n" + table(";").replace(";4", " ;4x") + ";;;\n",
    },
    "other names": {
        "one.fa": fasta(),
        "samples.csv": table(",", [("Label", "Voucher", "Taxon", "Ploidy level"), *TABLE[1:]]).replace(
            ",4", ",Tetraploid"
        ),
    },
    "UTF-16 table": {"one.fa": fasta(), "samples.txt": table().encode("utf-16")},
    "workbook": {"one.fa": fasta(), "samples.xlsx": workbook()},
    "AlloppDT": {
        "one.fa": fasta(),
        "samples.txt": "ID species individual genome\na_1  a a1 A\nb_1 b b1 A\nz_1p z z1 A\nz_1q z z1 B\n",
    },
}


@pytest.mark.parametrize("files", SAME.values(), ids=SAME)
def test_other_spellings_give_the_same_data(tmp_path, files):
    assert allopp.load(folder_with(tmp_path, files)).to_dict() == {
        "species": {"a": 2, "b": 2, "z": 4},
        "loci": {"one": EXPECTED},
    }


REFUSED = {
    "misspelt": (
        {"one.fa": fasta().replace("z_1p", "z_lp")},
        ["one.fa, line 5", "'z_lp'", "'z_1p'", "--ignore-unlisted"],
    ),
    "other case": ({"one.fa": fasta().replace("a_1", "A_1")}, ["'A_1'", "Did you mean 'a_1'"]),
    "duplicate": ({"one.fa": fasta() + ">a 1\nACGTACGTAC\n"}, ["line 9", "twice"]),
    "duplicate, PHYLIP": ({"one.phy": "4 10\n" + lines().replace("b_1", "a_1")}, ["one.phy", "a_1", "twice"]),
    "duplicate, interleaved": (
        {"one.nex": nexus("".join(HALVES).replace("b_1", "a_1"), "interleave")},
        ["a_1", "twice"],
    ),
    "unaligned": ({"one.fa": fasta().replace("TTT", "")}, ["z_1q", "7 sites", "10"]),
    "unaligned, NEXUS": ({"one.nex": nexus().replace("TTT", "")}, ["line 9", "z_1q", "7 sites", "10"]),
    "unaligned, PHYLIP": ({"one.phy": "4 10\n" + lines().replace("TTT", "")}, ["z_1q", "7 sites", "10"]),
    "too many rows, PHYLIP": ({"one.phy": "3 10\n" + lines()}, ["one.phy", "3 sequences"]),
    "strange letter": ({"one.fa": fasta().replace("R", "*")}, ["z_1p", "'*'", "site 3"]),
    "protein": ({"one.fa": fasta(dict.fromkeys(ROWS, "MKLVEFILPQ"))}, ["protein"]),
    "empty": ({"one.fa": "", "two.fa": fasta()}, ["one.fa", "no sequence"]),
    "cut short": ({"one.nex": "#NEXUS\nbegin taxa;\ndimensions ntax=4;\ntaxlabels a_1"}, ["line 4", "cut short"]),
    "damaged gzip": ({"one.fa.gz": gzip.compress(fasta().encode())[:-9]}, ["one.fa.gz", "gzip"]),
    "overlap": (
        {"one.nex": nexus(after="begin sets; charset p = 1-6; charset q = 6-10; end;")},
        ["'p'", "'q'", "overlap"],
    ),
    "range": ({"one.fa": fasta(), "partitions.txt": "DNA, p = 1-11"}, ["partitions.txt, line 1", "11", "10"]),
    "one locus twice": ({"one.fa": fasta(), "one.nex": nexus().replace("TTT", "TTA")}, ["one.fa", "one.nex"]),
    "high ploidy": (
        {"one.fa": fasta(), "samples.tsv": table().replace("\t4", "\t28")},
        ["line 4", "'z'", "chromosome"],
    ),
    "no column": ({"one.fa": fasta(), "samples.tsv": table().replace("ploidy", "x")}, ["samples.tsv", "ploidy"]),
    "alleles": (
        {"one.fa": fasta() + ">z_1r\nACGTACGTAC\n", "samples.tsv": table() + "z_1r\tz1\tz\t4\n"},
        ["z1", "--alleles"],
    ),
    "entity": ({"one.xml": '<!DOCTYPE b [<!ENTITY x SYSTEM "samples.tsv">]><beast>&x;</beast>'}, ["entities"]),
    "nesting": ({"one.xml": "<a>" * 200, "two.nex": "#NEXUS " + "[" * 200}, ["one.xml", "two.nex", "nesting"]),
    "sequences": ({"one.fa": ">a\nA\n" * (limits.SEQUENCES + 2)}, ["limit", "sequences"]),
    "sites": ({"one.phy": "2 999999999\n"}, ["limit", "sites"]),
    "all at once": ({"one.fa": "", "two.fa": fasta().replace("a_1", "c_1"), "three.fa": fasta() + "A"}, ["3 problems"]),
}


@pytest.mark.parametrize(("files", "words"), REFUSED.values(), ids=REFUSED)
def test_bad_input_exits_2_and_names_the_cause(tmp_path, capsys, files, words):
    assert main(["check", str(folder_with(tmp_path, files))]) == 2
    message = capsys.readouterr().err
    assert all(word in message for word in words), message


@pytest.mark.parametrize("expectation", sorted(DATA.glob("*inputs/*.expect.json")), ids=lambda path: path.name)
def test_files_as_users_save_them(expectation, capsys):
    expected, code = (
        json.loads(expectation.read_text()),
        main(["check", str(expectation).removesuffix(".expect.json"), "--json"]),
    )
    printed = capsys.readouterr()
    if "message_holds" in expected:
        assert code == 2 and all(word in printed.err for word in expected["message_holds"]), printed.err
    elif "or_says" not in expected or not all(word in printed.err for word in expected["or_says"]):
        assert code == 0, printed.err
        read = json.loads(printed.out)
        clean = allopp.load(
            expectation.parent / (expected.get("same_as") or expected["same_but_for_locus_names"])
        ).to_dict()
        if "same_as" not in expected:
            read["loci"] = dict(zip(clean["loci"], read["loci"].values(), strict=True))
        assert read == clean


@needs_shared
def test_treebase_study_holds_the_same_sequences_as_the_folder():
    folder = SHARED / "data" / "pachycladon"
    whole, apart = (
        allopp.load(path, folder / "samples.tsv", ignore_unlisted=True)
        for path in (SHARED / "data/treebase/S2250.xml", folder)
    )
    assert sorted(locus.sequences for locus in whole.loci) == sorted(locus.sequences for locus in apart.loci)


@pytest.mark.parametrize(
    "files",
    [
        {"all.nex": nexus(after=SETS)},
        {"all.fa": fasta(), "partitions.txt": "DNA, one = 1-4\nGTR+G, two = 5-7, 8-10\n"},
        {"all.fa": fasta(), "sets.nex": "#NEXUS\n" + SETS},
    ],
)
def test_a_concatenated_alignment_is_split(tmp_path, files):
    loci = allopp.load(folder_with(tmp_path, files)).to_dict()["loci"]
    assert {name: rows["b/b1"] for name, rows in loci.items()} == {"one": ["ACGT"], "two": ["TCGTAC"]}


def test_beast_xml_brings_its_samples_along(tmp_path):
    (tmp_path / "old.xml").write_text(beast_xml(*read_data(DATA / "B3_9x3", None), "net", 1000, 10))
    old, new = allopp.load(tmp_path / "old.xml"), allopp.load(DATA / "B3_9x3")

    def contents(data):
        return [sorted((who[0], rows) for who, rows in locus.items()) for locus in data.to_dict()["loci"].values()]

    assert old.species == new.species and contents(old) == contents(new)
    assert [(s, who.removeprefix("ind.")) for s, who in old.individuals if s > "b"] == [
        who for who in new.individuals if who[0] > "b"
    ]
    assert "Not taken over" in old.notes[0] and "--network-prior events --hybridizations 1" in old.notes[0]


def test_python_objects():
    frame, matrix = pd.DataFrame(TABLE[1:], columns=TABLE[0]), dendropy.DnaCharacterMatrix.from_dict(ROWS, label="one")
    for data, samples in (
        ({"one": ROWS}, frame),
        ([matrix], frame.set_index("sequence")),
        ({"one": matrix}, {row[0]: row[1:] for row in TABLE[1:]}),
    ):
        assert allopp.load(data, samples).to_dict()["loci"] == {"one": EXPECTED}
    with pytest.raises(allopp.InputError, match="line 2: no species"):
        allopp.load({"one": ROWS}, frame.assign(species=[None, "b", "z", "z"]))


def test_what_is_left_out_is_said():
    data = allopp.load(
        {"one": {**ROWS, "x": "A" * 10}, "two": {"a_1": "AC", "x": "AC"}}, TABLE[1:], ignore_unlisted=True
    )
    assert [locus.name for locus in data.loci] == ["one"]
    assert "two has fewer than two sequences" in data.notes[0] and "Left out 2 sequences" in data.notes[1]


def test_warnings():
    same = dict.fromkeys(ROWS, "ACGTTGCAAC" * 10)
    loci = {
        "flat": {name: same[name] for name in ("a_1", "z_1p")},
        "odd": same | {"z_1q": same["a_1"][::-1]},
        "third": {"a_1": "AC", "z_1p": "AA"},
    }
    warnings = " ".join(allopp.warnings_about(allopp.load(loci, TABLE[1:])))
    assert (
        "flat has no variable site" in warnings and "'z_1q' is far" in warnings and "b is missing from most" in warnings
    )
    assert allopp.warnings_about(allopp.load(DATA / "B3_9x3")) == []


def test_init_drafts_a_table_that_check_takes(tmp_path):
    (tmp_path / "one.fa").write_text(fasta())
    assert main(["init", str(tmp_path)]) == 0
    assert allopp.load(tmp_path).species == {"a": 2, "b": 2, "z": 4}
    assert (tmp_path / "samples.tsv").read_text().count("guessed") == 4
    assert main(["init", str(tmp_path)]) == 2


def test_check_does_not_import_jax():
    code = f"import sys; from allopp_ppl.cli import main; main(['check', {str(DATA / 'A1_3x1')!r}]); assert 'jax' not in sys.modules"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0
