"""Programs written for a release keep working, and the files that it saved still open."""

import json
from functools import reduce
from pathlib import Path

import pandas as pd
import pytest
from record import ATTRIBUTES, STUDIES, arguments

import bayes_cmr as cmr

HERE = Path(__file__).parent
API = json.loads((HERE / "api.json").read_text())


@pytest.mark.parametrize("name", [name for name in API if API[name] is not None])
def test_released_calls_take_the_same_arguments(name):
    old, new = API[name], arguments(reduce(getattr, name.split("."), cmr))
    positional = [x for x in old if x[1] == "POSITIONAL_OR_KEYWORD"]
    assert new[: len(positional)] == positional
    assert [x for x in old if x not in new] == []
    assert [x for x in new if x not in old and "_empty" in x[2]] == []


def test_released_names_exist():
    histories = cmr.read_histories(["101", "110"])
    fit, mle = (cmr.load(HERE / f"cjs_{kind}.nc") for kind in ("fit", "mle"))
    objects = [histories, histories.marray(), cmr.read_broods([[2, 1]]), fit, mle]
    examples = dict(zip(ATTRIBUTES, objects, strict=True))
    for name in API:
        owner, _, attribute = name.rpartition(".")
        assert hasattr(examples.get(owner, getattr(cmr, owner, cmr)), attribute), name


@pytest.mark.parametrize("kind", ["mle", "fit"])
@pytest.mark.parametrize("family", STUDIES)
def test_a_released_file_of_each_family_opens(family, kind):
    result = cmr.load(HERE / f"{family}_{kind}.nc")
    saved = pd.read_csv(HERE / f"{family}_{kind}.csv")
    pd.testing.assert_frame_equal(result.summary()[saved.columns], saved, rtol=1e-6)
    assert "y" in result.model.named_vars
