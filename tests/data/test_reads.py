"""Unphased sequences are known for what they are, and get a row for each haplotype."""

from dataclasses import replace

import pytest
from helpers import WHEAT, allopp_command

import allopp_ppl as allopp
from allopp_ppl.configuration.preflight import preflight
from allopp_ppl.data.advice import warnings_about
from allopp_ppl.data.reads.haplotypes import as_read, chosen_readings, with_haplotypes
from allopp_ppl.settings import Settings

GENUS = "((((a:0.01,(z:0.005)#H1:0.005):0.01,c:0.02):0.015,((b:0.01,#H1:0.005):0.01,d:0.02):0.015):0.015,o:0.05);"


def simulated(network=GENUS, loci=24, **design):
    return allopp.simulate(network, loci=loci, sites=700, theta=0.001, seed=1, **design)


def of_polyploids(data, asked="auto"):
    return {reading for who, reading in chosen_readings(data, asked).items() if data.subgenomes[who[0]] > 1}


@pytest.mark.parametrize(
    ("design", "reading"),
    [
        ({}, "phased"),
        ({"alleles": True}, "phased"),
        ({"reads": "consensus"}, "consensus"),
        ({"reads": "mosaic", "switch_rate": 0.01}, "mosaic"),
        ({"reads": "contig"}, "mosaic"),
        ({"reads": "contig", "switch_rate": 1.0}, "mosaic"),
        ({"reads": "contig", "switch_rate": 0.0}, "phased"),
    ],
)
def test_many_loci_tell_how_they_were_read(design, reading):
    assert of_polyploids(simulated(**design).data) == {reading}


def test_few_loci_are_taken_for_phased_with_a_warning():
    data = simulated(loci=6, reads="consensus").data
    readings, said = preflight(data, Settings())
    assert set(readings.values()) == {"phased"} and "--reads consensus" in said[0]
    readings, said = preflight(data, Settings(reads="consensus"))
    assert readings["z", "z1"] == "consensus" and len(said) == 1


def test_beasts_priors_keep_the_released_reading():
    readings, _ = preflight(simulated(reads="consensus").data, Settings(priors="beast"))
    assert set(readings.values()) == {"phased"}


def test_each_haplotype_gets_a_row_and_the_reads_come_back():
    data = simulated(WHEAT, 2, reads="consensus").data
    haplotypes = with_haplotypes(data, chosen_readings(data, "consensus"))
    locus = haplotypes.loci[0]
    assert [locus.rows[row][2] for row in locus.rows_of(("h", "h1"))] == ["consensus", "unread", "unread"]
    assert list(haplotypes.unphased) == [("h", "h1"), ("t", "t1")] and as_read(haplotypes) == data


def with_column(*cells):
    rows = [
        {
            "sequence": name,
            "individual": name[:2],
            "species": name[0],
            "ploidy": 4 if name[0] == "z" else 2,
            "reads": cell,
        }
        for name, cell in zip(("a1", "z1p", "z1q", "z2"), cells, strict=True)
    ]
    return allopp.load({"locus": {row["sequence"]: "ACGT" for row in rows}}, rows)


def test_the_table_overrides_the_flag():
    readings = chosen_readings(with_column("", "Mosaic", None, "consensus"), "phased")
    assert readings == {("a", "a1"): "phased", ("z", "z1"): "mosaic", ("z", "z2"): "consensus"}


def test_a_column_that_counts_reads_is_no_reading():
    assert with_column(1200, 37, 45, "plate2_R1.fastq").stated_reads == {}


@pytest.mark.parametrize(
    ("cells", "words"), [(("", "", "", "concensus"), "Write phased"), (("", "mosaic", "phased", ""), "one word")]
)
def test_a_doubtful_reading_is_refused(cells, words):
    with pytest.raises(allopp.InputError, match=words):
        with_column(*cells)


def test_a_diploid_that_looks_like_a_hybrid_is_pointed_out():
    data = simulated(reads="consensus").data
    assert not [line for line in warnings_about(data) if "hybrid" in line]
    (line,) = (line for line in warnings_about(replace(data, species=data.species | {"z": 2})) if "hybrid" in line)
    assert "'z1'" in line


def test_init_and_check_know_consensus_sequences(tmp_path):
    simulated(reads="consensus").write(tmp_path)
    (tmp_path / "samples.tsv").unlink()
    rows = [
        line.split("\t")
        for line in allopp.draft_samples(tmp_path, tmp_path / "samples.tsv").read_text().splitlines()[1:]
    ]
    assert {row[0] for row in rows if row[3] == "4"} == {"z1"} and all("NOT KNOWN" in row[4] for row in rows)
    lines = allopp_command("check", tmp_path).stdout.splitlines()
    assert any("z1" in line and "%" in line and line.endswith("consensus") for line in lines)


def test_several_sequences_are_no_consensus():
    data = simulated(loci=2).data
    assert not with_haplotypes(data, chosen_readings(data, "consensus")).unphased
