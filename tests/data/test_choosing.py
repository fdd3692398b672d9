"""Choosing among the data, and sites or sequences that would be used twice, fused, renamed or left out."""

import numpy as np
import pytest
from helpers import DATA, DEMO
from parsers import ROWS, TABLE, fasta, lines, nexus, table

import allopp_ppl as allopp
from allopp_ppl.cli import main
from allopp_ppl.data.formats.gene_names import linked_names
from allopp_ppl.data.load import chosen_from


def test_species_and_individuals_can_be_left_out_of_files_and_of_data_that_were_read():
    choices = {"exclude_species": "x", "exclude_individual": ["z/z*", "a2"]}
    data = allopp.load(DATA / "B3_9x3", **choices)
    assert (
        set(data.species) == {"a", "b", "y"} and ("a", "a2") not in data.individuals and "a/a2" in " ".join(data.notes)
    )
    assert chosen_from(allopp.load(DATA / "B3_9x3"), **choices).to_dict() == data.to_dict()
    with pytest.raises(allopp.InputError, match="no species 'q'"):
        allopp.load(DEMO, exclude_species="q")


def test_the_most_complete_loci_are_kept_however_little_they_vary():
    constant = dict.fromkeys(ROWS, "ACGTACGTAC")
    gappy = {name: bases[:5] + "-" * 5 for name, bases in ROWS.items()}
    loci = {"few": dict(list(ROWS.items())[1:]), "gappy": gappy, "same": constant}
    assert [[x.name for x in allopp.load(loci, TABLE[1:], max_loci=k).loci] for k in (1, 2)] == [
        ["same"],
        ["gappy", "same"],
    ]


@pytest.mark.parametrize(
    ("names", "genes"),
    [
        ("AT1G01050_1 AT1G01050_2 AT2G30_1 AT3G44_1", ["AT1G01050"]),
        ("g5_exon1 g5_exon12 g6_exon1", ["g5"]),
        ("Assembly_7_Contig_1_240 Assembly_7_Contig_3_99 Assembly_8_Contig_1_300", ["Assembly_7"]),
        ("6128_1-300 6128_420-900 6130_1-200 6131_5-99", ["6128"]),
        ("locus_1 locus_2 uce-1 uce-2 chr1_5 chr1_7 RPD2a RPD2b", []),
        ("run7_1 run7_2 run7_3", []),
    ],
)
def test_parts_of_one_gene_are_known_by_their_names(names, genes):
    assert list(linked_names(names.split())) == genes


def test_linked_loci_are_warned_of_and_can_be_joined_or_thinned():
    loci = {"g5_exon1": dict(list(ROWS.items())[1:]), "g5_exon2": ROWS, "g6_exon1": ROWS}
    assert "--linked join" in " ".join(allopp.warnings_about(allopp.load(loci, TABLE[1:])))
    joined, one = (allopp.load(loci, TABLE[1:], linked=how).to_dict()["loci"] for how in ("join", "one"))
    assert list(one) == ["g5_exon2", "g6_exon1"] and joined["g5"]["a/a1"] == ["N" * 10 + ROWS["a_1"]]
    renamed = {name + "x" * name.startswith("z"): bases for name, bases in ROWS.items()}
    with pytest.raises(allopp.InputError, match="--linked one"):
        allopp.load(loci | {"g5_exon2": renamed}, [*TABLE[1:3], ("z_*", "z1", "z", 4)], linked="join")


def test_the_same_sites_under_any_name_are_found():
    data, rng = allopp.demo_data(), np.random.default_rng(1)
    loci = {
        x.name: {sample.sequence: bases for sample, bases in zip(x.samples, x.sequences, strict=True)}
        for x in data.loci
    }
    kept = np.flatnonzero(rng.random(data.loci[0].sites) > 0.02)[50:]
    trimmed = {name: "".join(np.array(list(bases))[kept]) for name, bases in list(loci["locus002"].items())[2:]}
    whole = {name: loci["locus001"][name] + loci["locus003"][name] for name in loci["locus001"]}
    read = allopp.load(loci | {"other": trimmed, "all": whole}, DEMO / "samples.tsv")
    assert [x.name for x in read.loci] == [*loci, "other"] and len(read.warnings) == 2 and not data.warnings
    assert any("locus002" in line and "other" in line for line in read.warnings)


OTHER_SHAPES = {
    "a taxon set deleted, and one restored": (
        {
            "one.nex": nexus(
                lines(ROWS | {"q_1": "ACGTACGTAA"}),
                after="begin paup; taxset bad = 4-.; delete bad; restore z_1q; end;",
            ).replace("ntax=4", "ntax=5")
        },
        "q_1",
    ),
    "coded indels in FASTA": ({"one.fa": fasta({name: bases + "011" for name, bases in ROWS.items()})}, "coded indels"),
    "prose after PHYLIP": ({"one.phy": "4 10\n" + lines() + "\nMade by hand in 2019.\n((a,b),z);\n"}, "passed over"),
    "ploidy in two ways": (
        {"one.fa": fasta(), "samples.tsv": table().replace("\t4", "\ttetraploid; 2n = 4x = 28")},
        "",
    ),
}


@pytest.mark.parametrize(("files", "words"), OTHER_SHAPES.values(), ids=OTHER_SHAPES)
def test_other_shapes_of_a_kind_read_like_clean_data(tmp_path, files, words):
    for name, content in ({"samples.tsv": table()} | files).items():
        (tmp_path / name).write_text(content)
    data = allopp.load(tmp_path)
    assert data.to_dict() == allopp.load({"one": ROWS}, TABLE[1:]).to_dict() and words in " ".join(data.notes)


def test_names_that_differ_by_a_stray_character_are_named():
    rows = [("a_1", "a1", "alba", 2), ("b_1", "b1", "аlba", 2), ("z_1p", "z-1", "z", 4), ("z_1q", "z1", "z", 4)]
    said = " ".join(allopp.load({"one": ROWS}, rows).warnings)
    assert "\\u0430lba" in said and "'z-1' and 'z1' differ" in said


NAMES = {  # for each locus, and the individuals, species and ploidies that they should give
    "phased alleles": (
        lambda k: [
            f"{who}-a{copy}" for who, copies in (("abcX012_103", 4), ("defX002_7", 2)) for copy in range(1, copies + 1)
        ],
        {("abcX012_103", 4), ("defX002_7", 2)},
    ),
    "Captus": (
        lambda k: [f"{name} [query=ref-gene{k}] [hit=00]" for name in ("Aus_bus__00", "Aus_bus__01", "Aus_cus")],
        {("Aus_bus", 4), ("Aus_cus", 2)},
    ),
    "HybPhaser": (lambda k: ["plant7_to_cladeA", "plant7_to_cladeB", "herb2"], {("plant7", 4), ("herb2", 2)}),
    "BPP": (lambda k: [f"seq{3 * k}^ind3", f"seq{3 * k + 1}^ind3", f"seq{3 * k + 2}^out1"], {("ind3", 4), ("out1", 2)}),
    "PURC": (
        lambda k: [
            f"Genus_{who}_Cluster{copy};size={87 + k + copy};"
            for who, copy in (("alba_1234", 0), ("alba_1234", 1), ("rubra_77", 0))
        ],
        {("Genus_alba_1234", 4), ("Genus_rubra_77", 2)},
    ),
    "GenBank": (
        lambda k: [
            f"XX0000{k}{n}.1 Genus {who} gene{k} gene, partial cds"
            for n, who in enumerate(("alba voucher V12 clone 3", "alba voucher V12 clone 5", "rubra isolate Smith 44"))
        ],
        {("V12", 4), ("Smith_44", 2)},
    ),
}


@pytest.mark.parametrize(("names", "expected"), NAMES.values(), ids=NAMES)
def test_init_reads_the_names_that_pipelines_write(tmp_path, names, expected):
    rng = np.random.default_rng(1)
    for k in range(4):
        (tmp_path / f"gene{k}.fa").write_text(fasta({name: "".join(rng.choice(list("ACGT"), 30)) for name in names(k)}))
    assert main(["init", str(tmp_path)]) == 0
    data = allopp.load(tmp_path, alleles=True)
    assert {(individual, data.species[species]) for species, individual in data.individuals} == expected


def test_init_takes_the_species_from_a_starbeast_file(tmp_path):
    sequences = "".join(f'<sequence taxon="{name}" value="{bases}"/>' for name, bases in ROWS.items())
    sets = {"first": ["a_1", "b_1"], "second": ["z_1p", "z_1q"]}
    taxa = "".join(
        f'<taxon id="{name}">' + "".join(f'<taxon id="{x}"/>' for x in own) + "</taxon>" for name, own in sets.items()
    )
    (tmp_path / "run.xml").write_text(
        f'<beast><data id="one">{sequences}</data><taxonset id="all">{taxa}</taxonset></beast>'
    )
    assert main(["init", str(tmp_path)]) == 0
    assert allopp.load(tmp_path).species == {"first": 2, "second": 4}
