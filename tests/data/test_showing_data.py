"""What a data object prints and plots."""

from dataclasses import replace

import matplotlib.pyplot as plt
import pandas as pd
import pytest
from matplotlib.figure import Figure

from bayes_cmr.readers import read_broods, read_captures, read_histories

DATA = read_histories(
    ["1.10 3 0 9.5;", "1.11 0 -2 12;"],
    groups={"sex": ["<b>x</b>", "$a$"]},
    covariates=["mass"],
    occasions=[2001, 2002, 2003, 2005],
)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_text_shows_what_was_understood():
    assert repr(DATA).splitlines() == [
        "Histories: 5 animals, 4 occasions",
        "  occasions     2001, 2002, 2003, 2005",
        "  intervals     1, 1, 2",
        "  not surveyed  2002",
        "  captures      12; 5 animals caught again",
        "  losses        2 not released after the last capture",
        "  sex           $a$ (2), <b>x</b> (3)",
        "  mass          number, 9.5 to 12",
    ]


def test_html_shows_labels_as_typed():
    page = DATA._repr_html_()
    assert "&lt;b&gt;x&lt;/b&gt; (3)" in page
    assert "<b>" not in page
    assert "mathjax_ignore" in page


@pytest.mark.parametrize("data", [DATA, DATA.marray(), read_broods(["0302..", "020100"])])
def test_simulated_data_say_so(data):
    simulated = replace(data, simulated=True)
    assert "simulated" not in repr(data)
    assert "simulated" in repr(simulated)
    assert "simulated" in simulated._repr_html_()
    assert "simulated" in simulated.plot().axes[0].get_title()


def test_plot_has_a_line_for_each_animal_on_the_given_axes():
    figure = Figure()
    ax = figure.subplots()
    assert DATA.plot(ax) is figure
    assert ax.images[0].get_array().shape == (5, 4)
    assert len(ax.lines[0].get_xdata()) == 2


def test_plot_of_many_animals_is_thinned_in_proportion():
    shades = read_histories(["10 3000000;", "01 1000000;"]).plot().axes[0].images[0].get_array()
    assert (shades > 0).sum(axis=0).tolist() == [750, 250]


def test_marray_plot_prints_its_cells():
    ax = read_histories(["111 2;", "100 5;"]).marray().plot().axes[0]
    assert [text.get_text() for text in ax.texts] == ["2", "0", "5", "2", "0"]


def test_labels_are_not_typeset():
    times = [r"$\nonsense$", "b"]
    table = pd.DataFrame({"id": ["A", "A"], "time": times, "site": [r"$\bad$", "_x"]})
    data = read_captures(table, occasions=times, state="site")
    for figure in (data.plot(), data.marray().plot()):
        figure.canvas.draw()
    assert figure.axes[0].get_yticklabels()[0].get_text() == r"\$\nonsense\$ (1)"
