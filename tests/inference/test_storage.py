"""Saved results: whole, safe, and readable by later releases."""

import json
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import arviz as az
import examples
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
        np.arange(4) < data._first[:, None],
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
    tests = os.pathsep.join(map(str, SAVED.parents[:2]))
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


def altered(path, old="", new="", **attributes):
    with xr.open_datatree(path, engine="h5netcdf") as tree:
        tree = tree.load()
    own = tree["bayes_cmr"].to_dataset()
    text = own["description"].to_numpy().tobytes().decode()
    assert old in text
    description = ("size", np.frombuffer(text.replace(old, new).encode(), np.uint8))
    tree["bayes_cmr"] = own.assign(description=description).assign_attrs(attributes)
    tree.to_netcdf(path, engine="h5netcdf")
    return path


def test_a_newer_format_is_refused(path):
    with pytest.raises(cmr.DataError, match=r"format version 99.*Upgrade"):
        cmr.load(altered(path, format_version=99))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("~ wet", "~ I(open('ran', 'w'))"),
        ("time == 2005", "open('ran', 'w')"),
        ('"Normal"', '"sample"'),
    ],
)
def test_stored_text_is_checked_and_not_run(path, old, new, monkeypatch):
    monkeypatch.chdir(path.parent)
    with pytest.raises(cmr.DataError, match=r"not allowed|not a distribution"):
        cmr.load(altered(path, old, new))
    assert not Path("ran").exists()


@pytest.mark.parametrize("name", ["fit", "mle"])
def test_files_of_format_1_still_open(name):
    """They hold simulated data. Never write them again: add files for a new format instead."""
    summary, then = (
        cmr.load(SAVED / f"format_1_{name}.nc").summary(),
        pd.read_csv(SAVED / f"format_1_{name}.csv"),
    )
    assert summary["parameter"].tolist() == then["parameter"].tolist()
    np.testing.assert_allclose(summary[["estimate", "se"]], then[["estimate", "se"]], rtol=1e-5)
