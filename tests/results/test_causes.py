"""A misfit has a cause, and chains that disagree are set side by side.

The sample `stuck` is a thinned run on ((((a,e),c),(b,d)),o), with y = a × b and z = c × d, where 30% of d's genes come from e."""

import json
from dataclasses import replace

import numpy as np
import pytest
from helpers import DATA
from scipy import stats

import allopp_ppl as allopp
from allopp_ppl.data.reads.switches import phase_switches
from allopp_ppl.results.summaries.concordance import least_meetings, sign_test
from allopp_ppl.results.summaries.locus_support import nearest_diploids


@pytest.fixture(scope="module")
def stuck():
    return allopp.load_result(DATA / "stuck")


def one_chain(result, chain, **settings):
    idata = result.idata.copy(deep=True).map_over_datasets(
        lambda group: group.isel(chain=[chain], missing_dims="ignore")
    )
    record = json.loads(result.idata.attrs["run"])
    record["settings"] |= settings
    idata.attrs = result.idata.attrs | {"run": json.dumps(record)}
    return allopp.Result(idata)


def loci_with_flow(result):
    """Read off the alignments: there d, or its subgenome of z, is nearer to e than to b."""

    def is_nearer(locus):
        row = {sample.species: k for k, sample in enumerate(locus.samples)}
        different = locus.differences()[0]
        copies = [k for k, sample in enumerate(locus.samples) if sample.species == "z"]
        from_d = max(copies, key=different[row["c"]].__getitem__)
        return any(different[k, row["e"]] < different[k, row["b"]] for k in (row["d"], from_d))

    return {locus.name for locus in result.data.loci if is_nearer(locus)}


def test_the_sign_test_is_the_binomial_one():
    assert sign_test(9.0, 2.0) == pytest.approx(stats.binomtest(9, 11, alternative="greater").pvalue)
    assert sign_test(0.0, 0.0) == sign_test(2.0, 9.0) == 1


def test_meetings_and_nearest_diploids_of_a_small_tree():
    """(((a, z), b), (z, a)), with the diploids a = 0 and b = 1."""
    children, species = np.array([[[0, 1], [3, 4], [5, 2], [7, 6]]]), np.array([0, 2, 1, 2, 0])
    least = least_meetings(children, np.array([[1.0, 2, 3, 4]]), species[None, :, None] == np.arange(4))[0]
    assert (least[0, 2], least[2, 1], least[0, 0]) == (1, 3, 4) and np.isnan(least[3]).all()
    parent = np.array([[5, 6, 5, 7, 7, 6, 8, 8, 8]])  # (((a, b), z), (z, a))
    assert nearest_diploids(parent, species, 2)[0, [1, 3]].tolist() == [[True, True], [True, False]]


def test_a_stuck_run_gives_each_reading_with_its_loci_and_what_they_share(stuck, tmp_path):
    readings = stuck.readings().set_index("strays").sort_index()
    bent, true = readings.iloc[0], readings.iloc[1]
    flowed = loci_with_flow(stuck)
    assert "d,e,z" in bent["own_clades"] and "b,d,y,z" in true["own_clades"]
    assert len(bent["loci"]) > len(flowed) / 2 and set(bent["loci"]) <= flowed
    assert len(true["loci"]) > 10 and not flowed & set(true["loci"][:10])  # distances mistake a weak locus
    assert {"a,y", "b,y", "c,z", "d,z"} <= set(stuck.to_dict()["agreed_clades"])
    stuck.write_summaries(tmp_path)
    for text in (repr(stuck), (tmp_path / "report.html").read_text()):
        assert all(words in text for words in ("STUCK", bent["history"], bent["loci"][0], "All chains agree"))


@pytest.mark.parametrize("chain", [0, 1])
def test_gene_flow_is_named_whether_strays_or_the_backbone_took_it_up(stuck, chain):
    misfits = one_chain(stuck, chain).misfits()
    flows = misfits[misfits["cause"] == "gene flow"]
    assert set(map(tuple, flows["cause_in"])) == {("d", "e")} and set(misfits["cause"]) <= {"gene flow", "unknown"}
    assert set(flows["bears_on"].sum()) >= {"z"}


@pytest.mark.parametrize(("inside", "is_contradicted"), [(["a", "b"], True), (["b", "d"], False)])
def test_a_constraint_that_the_gene_trees_contradict_is_reported(stuck, inside, is_contradicted):
    split = {"inside": inside, "outside": sorted(set("abcdeo") - set(inside)), "rooted": True}
    assert ("CONTRADICT a constraint" in repr(one_chain(stuck, 0, splits=[split]))) == is_contradicted


def test_loci_support_the_parents_and_the_flow_shows_among_the_rest(stuck, tmp_path):
    support = stuck.locus_support()
    likeliest = support.drop_duplicates(["species", "locus"]).set_index(["species", "locus"])
    assert likeliest.loc["y", "nearest"].mode()[0] == "a × b" and likeliest.loc["z", "nearest"].mode()[0] == "c × d"
    assert support[support["nearest"] == "c × d"]["agrees"].all()
    assert not support[support["nearest"].str.contains("e")]["agrees"].any()
    stuck.write_summaries(tmp_path)
    assert len((tmp_path / "locus-support.tsv").read_text().splitlines()) == 1 + len(support)
    assert "y: a × b" in [label.get_text() for label in stuck.plot_support().get_yticklabels()]


def test_lineage_rates_are_in_the_table_the_plot_and_the_words(stuck):
    rates = stuck.lineage_rates()
    assert sorted(rates["species"]) == list("abcdeoyz") and rates["median"].between(0.8, 1.25).all()
    assert "No species' own lineage is clearly faster" in repr(stuck)
    ax = stuck.plot_network()
    assert any("[" in text.get_text() for text in [*ax.texts, *ax.get_yticklabels()])


def test_a_species_too_far_from_all_outsiders_is_put_down_to_rates(stuck):
    result = one_chain(stuck, 0, lineage_rates="off")
    observed = result.idata["network_check"]["observed"].values
    c = result._posterior.species.index("c")
    observed[:, :2, c, c + 1 :] += 0.3
    observed[:, :2, :c, c] += 0.3
    misfits = result.misfits()
    assert set(misfits[misfits["species"].map(lambda pair: pair == ["c", "o"])]["cause"]) == {"rates"}
    assert "Try --lineage-rates on" in repr(result)


@pytest.mark.parametrize(("pair", "bears_on"), [(("a", "o"), []), (("a", "y"), ["y"])])
def test_all_wrong_is_kept_for_a_misfit_that_bears_on_parents(stuck, pair, bears_on):
    result = one_chain(stuck, 0)
    where = {"statistic": "least distance", "species": pair[0], "other": pair[1]}
    result.idata["network_check"]["observed"].loc[where] *= 1.25 if not bears_on else 2
    misfits = result.misfits()
    (row,) = misfits[(misfits["statistic"] == "least distance") & (misfits["species"].map(tuple) == pair)].itertuples()
    assert row.bears_on == bears_on


def with_switches(data, species, chance, rng):
    """The two copies change places from a site on, with this chance at each site where they differ."""
    loci = []
    for locus in data.loci:
        bases = np.array([list(sequence) for sequence in locus.sequences])
        pair = [k for k, sample in enumerate(locus.samples) if sample.species == species]
        swapped = ((bases[pair[0]] != bases[pair[1]]) & (rng.random(bases.shape[1]) < chance)).cumsum() % 2 == 1
        bases[np.ix_(pair, swapped)] = bases[np.ix_(pair[::-1], swapped)]
        loci.append(replace(locus, sequences=tuple(map("".join, bases))))
    return replace(data, loci=tuple(loci))


@pytest.mark.parametrize("seed", range(4))
def test_switches_of_phase_are_found_in_the_polyploid_that_has_them_and_in_no_other(seed):
    data = allopp.simulate("A3", loci=25, sites=800, substitution="hky+g4", seed=seed).data
    assert phase_switches(data) == []
    switched = with_switches(data, "y", 0.08, np.random.default_rng(seed))
    assert [row["species"] for row in phase_switches(switched)] == [["y"]]
