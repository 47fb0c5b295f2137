"""Simulation, the study runner, the bootstrap and sets of models, on several executors."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import examples
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from examples import Inline, rows

import bayes_cmr as cmr


def study(executor, replicates=6, **options):
    design = {"occasions": 5, "phi": ("~ trend", {"Intercept": 1.5, "trend": -0.5}), "p": 0.6}
    settings = {"model": {"phi": "~ trend"}, "seed": 1, "progressbar": False} | options
    return cmr.study(
        "cjs", design, {"releases": [30, 300]}, replicates=replicates, executor=executor, **settings
    )


def everything(executor):
    shared = {"seed": 1, "executor": executor, "progressbar": False}
    models = {family: examples.model(family) for family in ("cjs", "brood")}
    return [
        study(executor).table,
        cmr.bootstrap(models["brood"], replicates=8, **shared),
        *(
            x.summary()
            for method in ("fit", "mle")
            for x in cmr.fit_all(models, method, **shared).values()
        ),
    ]


@pytest.fixture(scope="module")
def inline():
    return everything(Inline())


def assert_same(tables, inline):
    for a, b in zip(tables, inline, strict=True):
        pd.testing.assert_frame_equal(a, b)


@pytest.mark.slow
def test_local_processes_give_the_same_numbers(inline):
    assert_same(everything(None), inline)
    pd.testing.assert_frame_equal(inline[2], examples.fit(examples.model("cjs")).summary())


def test_threads_give_the_same_numbers(inline):
    with ThreadPoolExecutor(3) as executor:
        assert_same(everything(executor), inline)


@pytest.mark.slow
def test_spawned_processes_give_the_same_numbers(inline):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        assert_same(everything(executor), inline)


@pytest.mark.filterwarnings("ignore:::distributed", "ignore::ResourceWarning")
@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_numbers(inline):
    distributed = pytest.importorskip("distributed")
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**settings) as cluster, distributed.Client(cluster) as client:
        assert_same(everything(client.get_executor()), inline)


@pytest.mark.slow
def test_a_study_measures_what_it_says():
    result = study(Inline(), 60)
    slope = result.table.query("cell == 'trend'").set_index("releases")
    own = result.estimates.query("cell == 'trend' and releases == 30")
    assert slope["bias"][30] == pytest.approx(own["estimate"].mean() + 0.5)
    assert slope["coverage"][30] == pytest.approx(
        ((own["lower"] < -0.5) & (own["upper"] > -0.5)).mean()
    )
    assert slope["power"][30] < 0.8 < slope["power"][300]
    assert slope["width"][30] / slope["width"][300] == pytest.approx(10**0.5, rel=0.2)
    truth = rows(result.table, "phi")["truth"][:4]
    np.testing.assert_allclose(truth, 1 / (1 + np.exp(-1.5 + 0.5 * np.arange(4))))
    assert (
        result.plot("phi_coef[trend]", "power").axes[0].lines[0].get_ydata().tolist()
        == slope["power"].tolist()
    )
    plt.close("all")


def test_a_study_resumes_from_its_checkpoint(tmp_path, inline):
    path, executor = tmp_path / "study.jsonl", Inline()
    study(Inline(), 4, checkpoint=path)
    path.write_bytes(path.read_bytes()[:-20])
    pd.testing.assert_frame_equal(study(executor, 6, checkpoint=path).table, inline[0])
    assert executor.submitted == 5
    with pytest.raises(cmr.SpecError, match="another design"):
        study(Inline(), checkpoint=path, seed=2)


def test_a_checkpoint_of_format_1_still_resumes(tmp_path, request):
    path, executor = tmp_path / "study.jsonl", Inline()
    path.write_bytes((request.path.parent / "checkpoint_format_1.jsonl").read_bytes())
    assert study(executor, 2, checkpoint=path).table["replicates"].min() == 2
    assert executor.submitted == 0


def test_a_failed_replicate_is_recorded():
    design = {"occasions": 3, "phi": 0.8, "p": 0.5}
    with pytest.warns(cmr.FitWarning, match="3 failed"):
        result = cmr.study(
            cmr.cjs,
            design,
            {"releases": [[0, 0, 5], 40]},
            replicates=3,
            executor=Inline(),
            progressbar=False,
        )
    assert result.failures["message"].str.contains("No animal was released").tolist() == [True] * 3


@pytest.mark.slow
def test_a_bayesian_study_knows_the_true_abundance():
    settings = {
        "method": "fit",
        "replicates": 8,
        "seed": 1,
        "executor": Inline(),
        "progressbar": False,
    }
    table = rows(cmr.study("jolly_seber", examples.DESIGNS["jolly_seber"], **settings).table, "N")
    assert table["truth"].iloc[0] == pytest.approx(100, abs=10)
    assert table["coverage"].mean() > 0.8


@pytest.mark.slow
@pytest.mark.parametrize("family", ["cjs", "prebreeding", "jolly_seber"])
def test_the_bootstrap_agrees_with_wald_under_a_true_model(family):
    result = cmr.mle(examples.model(family))
    table = cmr.bootstrap(result, replicates=120, seed=1, executor=Inline(), progressbar=False)
    np.testing.assert_allclose(table["se"], result.summary()["se"], rtol=0.3)


def test_the_bootstrap_widens_when_brood_mates_are_alike():
    truth = ("~ (1 | brood)", {"Intercept": 0, "sd(1 | brood)": 2})
    result = cmr.mle(cmr.brood(examples.data("brood", p=truth, brood_size=5)))
    table = cmr.bootstrap(result, replicates=60, seed=1, executor=Inline(), progressbar=False)
    assert rows(table, "p")["se"].item() > 1.5 * rows(result, "p")["se"].item()


def test_simulation_follows_its_design():
    truth = {
        "phi": {"sex == 'F'": 1, "sex == 'M'": 0},
        "p": [1, 0],
        "covariates": {"sex": ["F", "M"]},
    }
    data = cmr.simulate("cjs", releases=[2], occasions=[2001, 2002, 2005], **truth)
    assert data.codes.tolist() == [[1, 1, 0], [1, 0, 0]]
    assert data.simulated and data.intervals == (1, 3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"phi": [0.5, 0.5]}, "one for each time: 1, 2, 3, 4"),
        ({"phi": {"time == 1": 0.5}}, "without a true value"),
        ({"phi": ("~ trend", {"trend": 1})}, "exactly: 'Intercept', 'trend'"),
        ({"fi": 0.5}, "no argument 'fi'"),
        ({"releases": -1}, "whole number"),
        ({"releases": 10**12}, "more than the limit"),
    ],
)
def test_a_wrong_design_is_explained(changes, message):
    with pytest.raises(cmr.SpecError, match=message):
        examples.data("cjs", **changes)


def truths(family, design, model):
    study = cmr.study(
        family,
        examples.DESIGNS[family] | design,
        model=model,
        replicates=1,
        executor=Inline(),
        seed=1,
    )
    return study.table.set_index(["parameter", "cell"])["truth"]


def test_an_estimate_is_set_beside_a_truth_of_the_same_meaning_only():
    groups = truths("jolly_seber", {"covariates": {"sex": ["F", "M"]}}, {"by": "sex"})
    assert groups["N_super"].tolist() == [125, 125]
    trap = truths("cjs", {"p_missed": 0.3}, {"p": "~ seen_last"})["p"]
    assert trap.dropna().to_dict() == {"seen_last=True": 0.55}
    slope = {"phi": ("~ trend", {"Intercept": 1, "trend": -0.1})}
    assert truths("cjs", slope, {"phi": "~ trend"})["phi_coef"].tolist() == [1, -0.1]
    other_link = {"phi": cmr.Param("~ trend", link="cloglog")}
    assert truths("cjs", slope, other_link)["phi_coef"].isna().all()
    assert truths("recruitment", {}, {"first_age": 1})["phi_young"].isna().all()
