"""Results as people see them."""

import io
import subprocess
import sys

import examples
import matplotlib.pyplot as plt
import numpy as np
import pytest
from examples import FAMILIES
from matplotlib.text import Text

import bayes_cmr as cmr


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def texts(figure):
    """What a figure shows, as drawn."""
    with plt.rc_context({"svg.fonttype": "none"}):
        figure.savefig(svg := io.StringIO(), format="svg")
    return svg.getvalue()


@pytest.mark.parametrize("family", FAMILIES)
def test_everything_reported_can_be_drawn_and_says_simulated(family):
    result = examples.short_fit(
        examples.model(family, **examples.having(family, phi="~ time", p="~ time"))
    )
    for name in result.summary()["parameter"].unique():
        assert "simulated" in result.plot(name).axes[0].get_title()
        plt.close("all")
    gof = result.gof(draws=20)
    assert any("simulated" in x.get_text() for x in gof.plot().findobj(Text))
    for table in (result.summary(), result.coef(), result.cross_check(), gof.table):
        assert set(table["data"]) == {"simulated"}


def test_a_plot_shows_the_estimates_at_their_years():
    result, ax = cmr.mle(examples.terns()), plt.subplots()[1]
    assert result.plot("phi", ax=ax) is ax.figure
    own = examples.rows(result, "phi")
    np.testing.assert_allclose(ax.lines[-1].get_xydata(), own[["time", "estimate"]].astype(float))
    ends = [segment[:, 1] for segment in ax.collections[0].get_segments()]
    np.testing.assert_allclose(ends, own[["lower", "upper"]])


def test_confounded_values_are_set_apart():
    figure = cmr.mle(examples.model("cjs", phi="~ time", p="~ time")).plot("phi")
    assert "confounded" in texts(figure)
    assert [
        line.get_xdata().tolist() for line in figure.axes[0].lines if line.get_marker() == "x"
    ] == [[4]]


def test_a_continuous_covariate_is_a_curve():
    data = examples.data("cjs", releases=400, covariates={"x": lambda rng, n: rng.normal(size=n)})
    result = cmr.mle(cmr.cjs(data, phi="~ x + time"))
    assert len(examples.rows(result, "phi")) == 4
    lines = result.plot("phi", x="x").axes[0].lines
    x, y = lines[2].get_data()
    np.testing.assert_allclose(y, result.predict("phi", {"x": x, "time": 3})["estimate"])


def test_text_stays_text(tmp_path):
    groups = ["<b>x</b>", "$a$", "=1+1", "_y"]
    data = examples.data("cjs", covariates={"group": groups})
    result = cmr.mle(cmr.cjs(data, phi="~ group", p="~ group + time"))
    assert "&lt;b&gt;x&lt;/b&gt;" in result._repr_html_() and "<b>" not in result._repr_html_()
    table = cmr.compare(dict.fromkeys(groups, result))
    for figure in (result.plot("phi"), result.plot("p"), cmr.plot_comparison(table)):
        assert all(f"{x}</text>" in texts(figure) for x in ["&lt;b&gt;x&lt;/b&gt;", *groups[1:]])
    cmr.write_csv(result.summary(), tmp_path / "summary.csv")
    assert ",=1+1" not in (tmp_path / "summary.csv").read_text()


def test_importing_changes_nothing_and_waits_for_no_heavy_library():
    script = """
import logging, os, sys, warnings
import numba, numpy, pandas, scipy.optimize, scipy.sparse, scipy.special, scipy.stats
state = lambda: (dict(os.environ), list(warnings.filters), numpy.geterr(), logging.root.handlers[:])
before = state()
import bayes_cmr
assert state() == before
assert not {"pymc", "pytensor", "matplotlib", "arviz"} & set(sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
