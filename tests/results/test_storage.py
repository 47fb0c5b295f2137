"""Saved results: whole, safe, and readable by later releases."""

import json
import os
import pickle
import subprocess
import sys
from dataclasses import replace
from hashlib import sha256
from pathlib import Path

import arviz as az
import examples
import h5py
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from examples import FAMILIES

import bayes_cmr as cmr

SAVED = Path(__file__).parent / "saved"
GROUPS = ["<b>x</b>", "$a$", "=1+1", "_é/\\"]


@pytest.fixture(scope="module")
def elaborate():
    data = examples.data("cjs", occasions=[2001, 2002, 2004, 2005], covariates={"group": GROUPS})
    mass = np.where(
        np.arange(4) < data.first_capture[:, None],
        np.nan,
        np.arange(len(data.codes))[:, None] % 3 + np.arange(4),
    )
    data = replace(
        data,
        varying={"mass": mass},
        ids=np.arange(len(mass)).astype(str),
        lost=data.codes[:, 2] > 0,
    )
    priors = {"mass": pm.Normal.dist(0, 0.3), "1 | time": pm.Exponential.dist(3)}
    model = cmr.cjs(
        data,
        phi=cmr.Param("~ group + mass + (1 | time)", prior=priors),
        p=cmr.Param("~ wet", fix={"time == 2005": 0.6}, link="probit"),
        time_covariates=pd.DataFrame({"wet": ["yes", "no"]}, index=[2002, 2004]).reindex(
            [2002, 2004, 2005], fill_value="no"
        ),
    )
    return examples.short_fit(model)


@pytest.fixture
def path(elaborate, tmp_path):
    elaborate.save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_round_trips(family, tmp_path):
    model = examples.model(family)
    for result in (cmr.mle(model), examples.short_fit(model)):
        result.save(tmp_path / "result.nc")
        loaded = cmr.load(tmp_path / "result.nc")
        assert repr(loaded) == repr(result) and "simulated" in repr(loaded)
        pd.testing.assert_frame_equal(loaded.summary(), result.summary())
        assert cmr.compare({"a": result, "b": loaded})["delta"].tolist() == [0, 0]
    assert set(loaded.model.named_vars) == set(model.named_vars)


def answers(fit):
    tables = [fit.summary(), fit.cross_check(), fit.gof(draws=40).table, fit.loo().pointwise]
    drawn = [line.get_ydata().tolist() for line in fit.plot("p").axes[0].lines]
    return json.dumps([drawn, *(table.to_json() for table in tables)])


def test_a_new_process_gives_the_same_answers(elaborate, path):
    script = "import sys, test_storage as t; print(t.answers(t.cmr.load(sys.argv[1])))"
    tests = os.pathsep.join(map(str, SAVED.parents[:3]))
    output = subprocess.check_output(
        [sys.executable, "-c", script, path], env=os.environ | {"PYTHONPATH": tests}, text=True
    )
    assert output.strip() == answers(elaborate)
    assert set(cmr.load(path).summary()["group"].dropna()) == set(GROUPS)


def test_arviz_opens_the_file(elaborate, path):
    with az.from_netcdf(path) as tree:
        xr.testing.assert_equal(tree.posterior.dataset, elaborate.idata.posterior.dataset)
        assert tree["bayes_cmr"].attrs["seed"] == "1"
        assert json.loads(tree["bayes_cmr"].attrs["versions"])["pymc"] == pm.__version__


def test_an_interrupted_save_leaves_the_old_file_whole(elaborate, path, monkeypatch):
    def interrupted(self, target, **_):
        Path(target).write_bytes(b"half")
        raise KeyboardInterrupt

    before = path.read_bytes()
    monkeypatch.setattr(xr.DataTree, "to_netcdf", interrupted)
    with pytest.raises(KeyboardInterrupt):
        elaborate.save(path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def test_damage_is_noticed(path):
    content = path.read_bytes()
    places = np.random.default_rng(0).integers(len(content) - 100, size=20)
    flipped = [content[:k] + bytes([content[k] ^ 4]) + content[k + 1 :] for k in places]
    for damaged in (b"", b"ch,freq", content[: len(content) // 2], content[:-500], *flipped):
        path.write_bytes(damaged)
        with pytest.raises(cmr.DataError, match="damaged"):
            cmr.load(path)


def test_damage_to_the_seal_is_damage(path):
    content = path.read_bytes()
    flipped = content[:3000] + bytes([content[3000] ^ 1]) + content[3001:]
    for damaged in (
        flipped[:-1],
        flipped[:-82],
        content[:-82],
        content + b"\n",
        content[:-1] + b"z",
    ):
        path.write_bytes(damaged)
        with pytest.raises(cmr.DataError, match="damaged"):
            cmr.load(path)


def seal(path):
    content = path.read_bytes()
    path.write_bytes(content + b"\nbayes_cmr sha256 " + sha256(content).hexdigest().encode())
    return path


def rewritten(path, group, change):
    """The file without its seal, and with one group changed."""
    with xr.open_datatree(path, engine="h5netcdf") as tree:
        tree = tree.load()
    tree[group] = change(tree[group].to_dataset())
    tree.to_netcdf(path, engine="h5netcdf")
    return path


def altered(path, old, new):
    def change(own):
        text = own["description"].to_numpy().tobytes().decode()
        assert old in text
        content = np.frombuffer(text.replace(old, new).encode(), np.uint8)
        return own.assign(description=("size", content))

    return seal(rewritten(path, "bayes_cmr", change))


def test_a_newer_format_is_refused_with_or_without_our_seal(path):
    rewritten(path, "bayes_cmr", lambda own: own.assign_attrs(format_version=99))
    for _ in range(2):
        with pytest.raises(cmr.DataError, match=r"format version 99.*Upgrade"):
            cmr.load(path)
        seal(path)


def test_a_file_of_arviz_is_told_apart(elaborate, path):
    elaborate.idata.to_netcdf(path, engine="h5netcdf")
    with pytest.raises(cmr.DataError, match=r"not written by \.save.*from_netcdf"):
        cmr.load(path)


def array(name, change):
    return lambda group: group.assign({name: ("changed", change(group[name].to_numpy()))})


@pytest.mark.parametrize(
    ("group", "change", "message"),
    [
        ("mle", array("theta", lambda x: x[:-1]), "wrong length"),
        ("mle", array("theta", lambda x: np.append(x, 0)), "wrong length"),
        ("mle", array("theta", lambda x: x * np.nan), "not numbers"),
        ("bayes_cmr", array("array0", lambda x: x * 7), "code out of range"),
        ("bayes_cmr", array("array0", lambda x: x.astype(int) + 256), "code out of range"),
        ("bayes_cmr", array("array1", lambda x: -x), "counts are out of range"),
        ("bayes_cmr", array("array1", lambda x: x[1:]), "damaged"),
        ("bayes_cmr", array("array4", lambda x: x - 3), "level is out of range"),
    ],
)
def test_a_sealed_maximum_must_be_consistent(group, change, message, tmp_path):
    data = examples.data("cjs", covariates={"sex": ["F", "M"]})
    cmr.mle(cmr.cjs(data, phi="~ sex")).save(tmp_path / "mle.nc")
    with pytest.raises(cmr.DataError, match=message):
        cmr.load(seal(rewritten(tmp_path / "mle.nc", group, change)))


@pytest.mark.parametrize(
    ("old", "new"), [('"full_age": 3', '"full_age": 1000000000'), ("[0.0, 2.0]", "[0.0]")]
)
def test_options_and_priors_must_be_sound(old, new, tmp_path):
    priors = {"phi": pm.Normal.dist(0.0, 2.0), "p": pm.HalfCauchy.dist(1)}
    model = examples.model("recruitment", **{x: cmr.Param(prior=y) for x, y in priors.items()})
    cmr.mle(model).save(path := tmp_path / "mle.nc")
    assert set(cmr.load(path).model.named_vars) == set(model.named_vars)
    with pytest.raises(cmr.DataError, match=r"out of range|lacks arguments"):
        cmr.load(altered(path, old, new))


def test_coefficients_that_do_not_give_the_saved_likelihood_are_reported(tmp_path):
    cmr.mle(examples.model("cjs")).save(tmp_path / "mle.nc")
    with pytest.warns(cmr.FitWarning, match="saved with a log-likelihood"):
        cmr.load(seal(rewritten(tmp_path / "mle.nc", "mle", array("theta", lambda x: x + 1))))


@pytest.mark.parametrize(
    "change",
    [
        lambda draws: draws.assign(p_coef=draws["p_coef"].expand_dims(extra=2, axis=2)),
        lambda draws: draws.assign(p_coef=draws["p_coef"] * np.nan),
        lambda draws: draws.drop_vars("p_coef"),
    ],
)
def test_sealed_draws_must_be_consistent(path, change):
    with pytest.raises(cmr.DataError, match=r"damaged.*p_coef"):
        cmr.load(seal(rewritten(path, "posterior", change)))


@pytest.mark.parametrize("message", ["too large", "links to other data"])
def test_a_file_holds_its_own_data(path, message):
    with h5py.File(rewritten(path, "bayes_cmr", lambda own: own), "r+") as file:
        if message == "too large":
            file.create_dataset("more", shape=(10**12,), dtype=float, chunks=(1000,))
        else:
            file["more"] = h5py.ExternalLink(str(path.with_name("other.nc")), "/")
    with pytest.raises(cmr.DataError, match=message):
        cmr.load(seal(path))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("~ wet", "~ I(open('ran', 'w'))"),
        ("~ wet", "~ I(io.open['a']('ran', 'w'))"),
        ("time == 2005", "open('ran', 'w')"),
        ('"Normal"', '"sample"'),
    ],
)
@pytest.mark.parametrize("language", [1, 2])
def test_stored_text_is_checked_and_not_run(path, old, new, language, monkeypatch):
    monkeypatch.chdir(path.parent)
    altered(path, '"language": 2', f'"language": {language}')
    with pytest.raises(cmr.DataError, match=r"not allowed|not a distribution"):
        cmr.load(altered(path, old, new))
    assert not Path("ran").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    "formula",
    [
        "~ I(mass * 9 ** (9 ** 9))",
        "~ I(wet == 'a' * 10 ** 12)",
        "~ poly(mass, 10 ** 9)",
        "~ " + "*".join(f"I(mass + {k})" for k in range(40)),
    ],
)
@pytest.mark.parametrize("language", [1, 2])
def test_stored_text_cannot_build_anything_huge(path, formula, language):
    altered(path, '"language": 2', f'"language": {language}')
    with pytest.raises(cmr.DataError, match="altered"):
        cmr.load(altered(path, "~ wet", formula))


@pytest.mark.parametrize("name", ["1_fit", "1_mle", "2_fit", "2_mle"])
@pytest.mark.filterwarnings("ignore:This is the full likelihood")
def test_files_of_every_format_still_open(name):
    """They hold simulated data. Never write them again: add files for a new format instead."""
    summary = cmr.load(SAVED / f"format_{name}.nc").summary()
    then = pd.read_csv(SAVED / f"format_{name}.csv")
    assert summary["parameter"].tolist() == then["parameter"].tolist()
    np.testing.assert_allclose(summary[["estimate", "se"]], then[["estimate", "se"]], rtol=1e-5)


MISREAD = json.loads((SAVED / "format_1_misread.json").read_text())


@pytest.mark.parametrize("name", MISREAD)
def test_a_misread_formula_opens_as_it_was_fitted(name, tmp_path):
    """Release 0.1.0 wrote these files of simulated data, and the answers that they must give."""
    path, then = SAVED / f"format_1_{name}.nc", MISREAD[name]
    for _ in range(2):
        with pytest.warns(cmr.FitWarning, match="misread.*fit it again") as caught:
            result = cmr.load(path)
        assert len(caught) == 1 and then["text"] in str(caught[0].message)
        assert result.coef()["term"].tolist() == then["terms"]
        predicted = result.predict("phi", then["newdata"])
        tables = {"coef": result.coef(), "summary": result.summary(), "predict": predicted}
        for key, table in tables.items():
            np.testing.assert_allclose(table["estimate"], np.array(then[key], float), atol=1e-7)
        result.save(path := tmp_path / "again.nc")
    (part,) = (own.compiled for own in result.parts.values())
    copy = pickle.loads(pickle.dumps(part))
    assert copy.likelihood.total(part.start)[0] == part.likelihood.total(part.start)[0]


def test_a_full_likelihood_of_small_strata_opens_as_it_was_fitted():
    with pytest.warns(cmr.FitWarning, match="biases abundance low"):
        result = cmr.load(SAVED / "format_1_small_strata.nc")
    assert (result.conditional, result.n_params) == (False, 12)
    size = examples.rows(result, "N_super")["estimate"].item()
    assert (result.loglik, size) == pytest.approx((-126.013017, 109.758077))
