"""From a pipeline's folder to a table, and messages of one screen."""

import shutil
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from helpers import DEMO, SHARED, needs_shared
from parsers import ROWS, TABLE, fasta, lines, nexus
from scipy.optimize import linear_sum_assignment

import allopp_ppl as allopp
from allopp_ppl.cli import main
from allopp_ppl.data import limits

HEAD = TABLE[0]


def test_an_exact_name_wins_over_a_pattern_and_two_patterns_may_not_compete():
    rows = [("*_1", "x1", "x", 2), ("b_1", "b1", "b", 2), ("z_*", "z1", "z", 4)]
    assert list(allopp.load({"one": ROWS}, rows).to_dict()["loci"]["one"]) == ["b/b1", "x/x1", "z/z1"]
    with pytest.raises(allopp.InputError, match="z_1p"):
        allopp.load({"one": ROWS}, [*rows, ("*p", "y1", "y", 2)])


@pytest.mark.parametrize(("ploidy", "stated", "expected"), [(3, None, 3), (6, None, 3), (2, 2, 2), (4, 1, 1)])
def test_subgenomes_follow_the_ploidy_unless_they_are_stated(ploidy, stated, expected):
    rows = [(*row[:3], ploidy, stated) if row[2] == "z" else (*row, None) for row in TABLE[1:]]
    data = allopp.load({"one": ROWS}, pd.DataFrame(rows, columns=[*HEAD, "subgenomes"]))
    assert (data.species["z"], data.subgenomes["z"]) == (ploidy, expected)


def test_an_organellar_locus_is_warned_of_and_can_be_excluded():
    loci = {"one": ROWS, "trnL-F": ROWS, "matK": ROWS}
    assert "matK" in " ".join(allopp.warnings_about(allopp.load(loci, TABLE[1:])))
    data = allopp.load(loci, TABLE[1:], exclude_locus=["trn*", "matK"])
    assert [locus.name for locus in data.loci] == ["one"] and "trnL-F" in " ".join(data.notes)
    with pytest.raises(allopp.InputError, match="rbcL"):
        allopp.load(loci, TABLE[1:], exclude_locus="rbcL")


def test_clones_are_refused_with_the_flag_that_thins_them_to_distinct_copies():
    one, other = "ACGTACGTAC" * 10, "ACGTTCGTAA" * 10
    rows = {
        "a_1": one,
        "b_1": other,
        "z_1": one,
        "z_2": "T" + one[1:],
        "z_3": other,
        "z_4": other[:-1] + "C",
        "z_5": one,
    }
    table = [*TABLE[1:3], ("z_*", "z1", "z", 4)]
    with pytest.raises(allopp.InputError, match="--thin-clones"):
        allopp.load({"one": rows}, table)
    data = allopp.load({"one": rows}, table, thin_clones=True)
    kept = [s.sequence for s in data.loci[0].samples if s.species == "z"]
    assert sorted(rows[name][4] for name in kept) == ["A", "T"]
    assert all(name in " ".join(data.notes) for name in rows.keys() - {"a_1", "b_1", *kept})


def test_hundreds_of_faults_fit_on_one_screen(tmp_path, capsys):
    for k in range(200):
        (tmp_path / f"locus{k}.fa").write_text(fasta(ROWS | {f"unknown{k}": "ACGTACGTAC"}))
    pd.DataFrame(TABLE[1:], columns=HEAD).to_csv(tmp_path / "samples.csv", index=False)
    assert main(["check", str(tmp_path)]) == 2
    message = capsys.readouterr().err
    assert len(message.splitlines()) < 20 and "unknown0" in message


def test_init_writes_patterns_for_names_that_hold_the_locus(tmp_path, capsys):
    for k in range(10):
        names = [
            f"{who}_L{k}_{copy}"
            for who, copies in (("Aus_bus_1", 1), ("Aus_cus_1", 1), ("Aus_dus_1", 2))
            for copy in range(copies)
        ]
        (tmp_path / f"L{k}.fa").write_text(
            fasta({name: bases + "A" * k for name, bases in zip(names, ROWS.values(), strict=True)})
        )
    assert main(["init", str(tmp_path)]) == 0 and len((tmp_path / "samples.tsv").read_text().splitlines()) == 4
    assert sorted(allopp.load(tmp_path).species.values()) == [2, 2, 4]
    capsys.readouterr()
    assert main(["check", str(tmp_path)]) == 0 and "guess" in capsys.readouterr().out


@needs_shared
@pytest.mark.parametrize("name", ["lygodium", "brachypodium", "cheilanthes"])
def test_init_finds_the_individuals_of_real_data(tmp_path, name):
    source, flags = SHARED / "data" / name, {"exclude_locus": "plastid*"} if name == "cheilanthes" else {}
    folder = shutil.copytree(source, tmp_path / name, ignore=shutil.ignore_patterns("*.tsv"))
    assert main(["init", str(folder), *(f"--exclude-locus={each}" for each in flags.values())]) == 0

    def first_word(header):
        return header.replace(" ", "_") if name == "cheilanthes" else header.split()[0]

    drafted, true = (
        {
            (locus.name, first_word(sample.sequence)): sample.individual
            for locus in data.loci
            for sample in locus.samples
        }
        for data in (allopp.load(each, ignore_unlisted=True, alleles=True, **flags) for each in (folder, source))
    )
    pairs = Counter((who, drafted[key]) for key, who in true.items())
    table = pd.Series(pairs).unstack(fill_value=0).values
    right = table[linear_sum_assignment(table, maximize=True)].sum() / len(true)
    print(f"{name}: {right:.1%} of the sequences are in the right individuals")
    assert right >= 0.9


@needs_shared
def test_check_shows_a_planted_paralogue_among_hundreds_of_loci(tmp_path, capsys):
    folder, rng = shutil.copytree(SHARED / "data" / "brachypodium", tmp_path / "data"), np.random.default_rng(1)
    file = sorted(file for file in folder.iterdir() if file.suffix != ".tsv")[100]
    rows = {row.split()[0]: row.partition("\n")[2] for row in file.read_text().split(">")[1:]}
    name = "Bsyl"
    rows[name] = "".join(
        rng.choice(list("ACGT")) if base.isalpha() and rng.random() < 0.2 else base for base in rows[name]
    )
    file.write_text(fasta(rows))
    assert main(["check", str(folder)]) == 0
    printed = "".join(capsys.readouterr())
    assert len(printed.splitlines()) < 60 and any(file.stem in line and name in line for line in printed.splitlines())


CLUSTAL = "CLUSTAL W\n\n" + lines()
CHAINED = "begin sets;" + "".join(f"charset s{k} = s{k + 1};" for k in range(5)) + "charset s5 = 1-4; end;"


@pytest.mark.parametrize(
    ("limit", "files"),
    [
        ("SEQUENCES", {"one.aln": CLUSTAL}),
        ("SITES", {"one.aln": CLUSTAL}),
        ("LOCI", {"many.phy": ("4 10\n" + lines() + "\n") * 4}),
        (
            "LOCI",
            {f"locus{k}/aligned.fa": fasta({name: bases + "A" * k for name, bases in ROWS.items()}) for k in range(4)},
        ),
        ("NESTING", {"one.nex": nexus(after=CHAINED)}),
        ("NESTING", {"one.fa": fasta(), "sets.nex": "#NEXUS\n" + CHAINED}),
    ],
)
def test_the_limits_hold_for_every_reader(tmp_path, monkeypatch, limit, files):
    monkeypatch.setattr(limits, limit, 3)
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(content)
    with pytest.raises(allopp.InputError, match="limit"):
        allopp.load(tmp_path, TABLE[1:])


def test_check_refuses_more_subgenomes_than_a_run_takes(monkeypatch):
    monkeypatch.setattr(limits, "SUBGENOMES", 5)
    assert main(["check", str(DEMO)]) == 2
