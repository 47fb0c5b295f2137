"""Every real file is read rightly, or refused with a true reason."""

from collections import Counter

import pytest
from data_support import assert_same, strings

from bayes_cmr.errors import DataError, DataWarning
from bayes_cmr.readers import read_broods, read_histories, read_marray

SEXES = {"groups": {"sex": ["M", "F"]}}
PLOVER = {"covariates": ["y2004", "y2005", "sex"]}
# The arguments, and then the numbers of animals, occasions and losses.
READ = {
    "cory_shearwater/calonectris_diomedea.txt": ({}, 519, 8, 0),
    "cory_shearwater/cory.csv": ({}, 519, 8, 0),
    "cutthroat/cutthroat.csv": ({}, 1684, 9, 0),
    "dipper/dipper.csv": ({}, 294, 7, 0),
    "dipper/dipper.inp": (SEXES, 294, 7, 0),
    "dipper/dipper_winglength.csv": ({}, 294, 7, 0),
    "dipper/ed.inp": (SEXES, 294, 7, 0),
    "dipper/ed.txt": ({}, 294, 7, 0),
    "format_samples/MSJS.inp": ({}, 7239, 10, 0),
    "format_samples/lr.txt": ({}, 935, 19, 0),
    "format_samples/mouse_groups.inp": (SEXES, 94, 4, 0),
    "geese/allgeese.csv": ({"frequency": -1}, 21435, 6, 0),
    "geese/geese.csv": ({}, 21435, 6, 0),
    "geese/geese.inp": ({}, 21435, 6, 0),
    "geese/geese.txt": ({}, 21435, 6, 0),
    "microtus/microtus.csv": ({}, 311, 6, 14),
    "microtus/microtus_by_sex.csv": ({}, 308, 6, 16),
    "river_turtle/turtle.csv": ({}, 45, 30, 0),
}
REFUSED = {
    "capsid/method_b.csv": ({}, "tallied"),
    "capsid/summary.csv": ({}, "summary statistics"),
    "format_samples/MSJS3state.inp": ({}, "fractional"),
    "format_samples/blckduck.inp": ({"covariates": list("abcd")}, "known-fate"),
    "format_samples/brownie.inp": ({}, "live-dead"),
    "format_samples/killdeer.inp": ({}, "nest-survival"),
    "format_samples/ld1.inp": (SEXES, "live-dead"),
    "grey_squirrel/summary.csv": ({}, "summary statistics"),
    "plover/plover_mark.inp": (PLOVER, "read_broods"),
    "river_turtle/intervals.csv": ({}, "no history"),
    "terns/cohorts_1990.csv": ({}, "summary statistics"),
    "terns/marray_2002.csv": ({}, "read_marray"),
}


@pytest.mark.parametrize("name", READ)
def test_read_and_written_back(name, reference, tmp_path):
    options, *size = READ[name]
    data = read_histories(reference / "data" / name, **options)
    assert [data.n_animals, len(data.occasions), data.counts[data.lost].sum()] == size
    data.to_inp(tmp_path / "a.inp")
    data.to_csv(tmp_path / "a.csv")
    assert_same(read_histories(tmp_path / "a.inp"), data)
    assert_same(read_histories(tmp_path / "a.csv"), data)


@pytest.mark.parametrize("name", REFUSED)
def test_refused(name, reference):
    options, reason = REFUSED[name]
    with pytest.raises(DataError, match=reason):
        read_histories(reference / "data" / name, **options)


@pytest.mark.parametrize("folder", ["dipper", "geese", "cory_shearwater"])
def test_layouts_of_one_study_agree(folder, reference):
    tallies = []
    for name in (name for name in READ if name.startswith(folder)):
        data = read_histories(reference / "data" / name, **READ[name][0])
        sexes = data.covariates.get("sex", "?" * len(data.codes))
        tallies.append(Counter())
        for history, sex, n in zip(strings(data), sexes, data.counts, strict=True):
            tallies[-1][history, sex[0].upper()] += n
    assert all(tally == tallies[0] for tally in tallies[1:])


def test_recoveries_among_recaptures_are_doubted(reference):
    with pytest.warns(DataWarning, match="found dead"):
        assert read_histories(reference / "data/format_samples/roedeer.txt").n_animals == 556


def test_broods_and_marray(reference):
    broods = read_broods(reference / "data/plover/plover_mark.inp", **PLOVER)
    assert (broods.codes.shape, broods.ids[0]) == ((153, 31), "LMO-01")
    assert read_marray(reference / "data/terns/marray_2002.csv").n_releases == 3814
