"""Each case study, run as from the command line, and judged by what it prints and saves."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image

FOLDER = Path(__file__).parents[1] / "case_studies"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a script with --quick, and return what it printed."""

    def run(script, *options):
        path = str(FOLDER / f"{script}.py")
        monkeypatch.syspath_prepend(FOLDER)
        argv = [path, "--quick", "--output", tmp_path, *options]
        monkeypatch.setattr(sys, "argv", [str(x) for x in argv])
        runpy.run_path(path, run_name="__main__")
        printed = capsys.readouterr().out
        assert "parameters are estimable" in printed
        saved = {x.name for x in tmp_path.iterdir()}
        assert {"gof.csv", "gof.png", "loo.csv", "loo.png", "cross_check.csv"} <= saved
        assert "<h2>Estimates</h2>" in (tmp_path / "report.html").read_text()
        return printed

    return run


@pytest.fixture
def table(tmp_path):
    """Read a saved table, indexed by the columns that are named."""
    return lambda name, *index: pd.read_csv(tmp_path / f"{name}.csv", index_col=list(index))


def marked(folder):
    """The names of the files that say that they are simulated, and of those that do not."""
    tables = {x.name: set(pd.read_csv(x).get("data", [])) for x in folder.glob("*.csv")}
    says = {name for name, labels in tables.items() if labels == {"simulated"}}
    says |= {x.name for x in folder.glob("*.html") if "on simulated data</h1>" in x.read_text()}
    for path in folder.glob("*.png"):
        with Image.open(path) as image:
            says |= {path.name} if "simulated" in image.info.get("Description", "") else set()
    return says, {x.name for x in folder.iterdir()} - says


def assert_as_published(table, tolerance, **columns):
    """Each of our columns agrees with the published one, wherever that has a value."""
    for ours, published in columns.items():
        known = table.dropna(subset=f"published_{published}")
        assert len(known)
        np.testing.assert_allclose(known[ours], known[f"published_{published}"], atol=tolerance)


def test_terns_2002(run, table, tmp_path):
    printed = run("terns_2002")
    models = table("table_2", "model")
    assert len(models) == 9
    assert_as_published(models, 0, n_params="n_params")
    # These three differ from the paper, so their values come from an independent fit.
    no_trap = {"no_trap": 4978.186, "basic_full_age_6": 5152.259, "basic": 5154.658}
    assert dict(models.loc[list(no_trap), "neg2lnL"]) == pytest.approx(no_trap, abs=0.01)
    assert_as_published(models.drop(list(no_trap)), 0.5, delta="delta_aicc")
    assert_as_published(table("table_3", "parameter"), 0.025, mle_estimate="estimate")
    assert_as_published(table("table_3", "parameter"), 0.08, posterior_estimate="estimate")
    assert (table("predictions", "prediction").loc[[1, 2, 3, 8], "probability"] > 0.95).all()
    assert table("gof_basic", "check")["p_value"].max() < 0.05
    best = table("gof", "check")["p_value"]
    assert best["overall"] < 0.05 < best.drop("overall").min()
    assert "5 were next caught 3 occasions later" in printed
    nearby = table("nearby", "model").drop("top")
    assert (nearby["delta_aicc"] < 0).all() and (nearby["worst_year"] == 1991).all()
    assert nearby["largest_change"].lt(0.02).tolist() == [True, True, True, False]
    assert "add tau=" in printed and "add p_missed=" in printed
    assert table("loo", "model").index[0] == "top"
    assert not marked(tmp_path)[0]


def test_terns_1990(run, table, tmp_path):
    run("terns_1990")
    columns = {x: x for x in ("return_rate", "phi", "phi_se", "p", "p_se")}
    assert_as_published(table("table_2", "cohort"), 0.001, **columns)
    ratio = table("likelihood_ratio", "source").loc["ours"]
    assert (round(ratio["chi2"], 1), ratio["df"]) == (23.2, 14)
    pooling = table("pooling", "cohort")
    assert list(pooling.index) == list(range(1978, 1986))
    assert 0 < pooling["partial_estimate"].std() < 0.7 * pooling["separate_estimate"].std()
    assert "partial" in table("loo", "model").index
    assert not marked(tmp_path)[0]


def test_plovers_simulated(run, table, tmp_path):
    printed = run("plovers_2004")
    assert "19 broods, 57 chicks" in printed
    assert all("simulated" in line for line in printed.splitlines() if line.startswith("=="))
    assert not marked(tmp_path)[1]
    assert table("table_2", "model")["weight"].sum() == pytest.approx(1)
    best = table("table_3", "model").loc["H1"]
    assert (abs(best["estimate"] - best["published_estimate"]) < 3 * best["se"]).all()


@pytest.mark.slow
def test_plovers_from_a_mark_file(run, table, tmp_path, reference):
    layout = ["--covariates", "y2004", "y2005", "sex", "--initial", "max"]
    printed = run("plovers_2004", "--data", reference / "data/plover/plover_mark.inp", *layout)
    assert "153 broods" in printed and "simulated" not in printed
    assert not marked(tmp_path)[0]
    expected = {"constant": 2592.4858, "H1": 2527.2278, "H2": 2511.5413, "H3": 2515.4640}
    assert dict(-2 * table("table_2", "model")["loglik"]) == pytest.approx(expected, abs=0.001)


@pytest.mark.slow
def test_peregrines(run, table, tmp_path):
    run("peregrines_1995")
    assert marked(tmp_path)[1] == {"simple_counts.csv"}
    assert_as_published(table("simple_counts", "quantity"), 0.0005, estimate="estimate")
    phi = table("estimates", "quantity").loc["phi"]
    assert abs(phi["estimate"] - phi["published_estimate"]) < 3 * phi["se"]
    for name in ("figure_3", "figure_4"):
        N = table(name, "time")
        assert list(N.index) == list(range(1983, 1992))
        assert (N["lower"] >= N["count"]).all()
        assert abs(N["estimate"] - N["true"]).mean() < (N["true"] - N["count"]).mean()
    bias = table("bias", "quantity", "method", "p", "vacancy")["percent_bias"].sort_index()
    assert bias["abundance", "simple count", 0.6].mean() == pytest.approx(-40, abs=4)
    assert bias["survival", "simple count", :, 0.6].mean() > 8
    assert abs(bias["abundance", "Jolly-Seber"].mean()) < 4
    assert abs(bias["survival", "Jolly-Seber"].mean()) < 3


@pytest.mark.slow
def test_snow_geese(run, table, tmp_path):
    printed = run("snow_geese_1978")
    assert not marked(tmp_path)[1]
    assert "The model is redundant" in printed
    newly = table("table_2", "sex", "year")
    np.testing.assert_allclose(newly["actual"], newly["published_actual"], rtol=0.25)
    rates = table("table_3", "sex", "year")
    assert 1973 not in rates.index.get_level_values("year")  # confounded with the last detection
    assert_as_published(rates, 0.2, posterior_estimate="estimate")
    models = table("aicc", "model")
    assert models["delta"].idxmax() == "sexes_alike"
    assert models.loc["squared", "neg2lnL"] > models.loc["free", "neg2lnL"]
    assert_as_published(table("life", "quantity"), 0.01, **{"at_0.75": "years"})
    assert_as_published(table("nesting", "year"), 0.2, estimate="share")


@pytest.mark.parametrize(
    ("script", "text", "message"),
    [
        ("snow_geese_1978", "ch\n1101\n0110\n", "needs a column 'sex'"),
        ("snow_geese_1978", "ch,sex\n1101,F\n0110,M\n0111,U\n", "for every animal"),
        ("plovers_2004", "0,7,14\n3,2,2\n2,2,1\n", "each occasion must be one day"),
        ("peregrines_1995", "ch\n1101\n011\n", "line 3"),
    ],
)
def test_unsuitable_data_end_with_the_reason(run, tmp_path, script, text, message):
    (tmp_path / "own.csv").write_text(text)
    with pytest.raises(SystemExit, match=message):
        run(script, "--data", tmp_path / "own.csv")
