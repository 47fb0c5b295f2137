"""Decoded states, beside sums over hidden paths that are done by hand."""

import examples
import numpy as np
import pytest
from oracle import Point
from scipy import special, stats

import bayes_cmr as cmr


def test_cjs_by_hand():
    data = examples.histories(["1010", "0100", "1100"], freq=[2, 1, -1])
    states = cmr.mle(cmr.cjs(data, phi=0.8, p=0.5)).states()
    assert states.dims == ("animal", "occasion", "state")
    assert states["state"].values.tolist() == ["alive", "dead"]
    chi = 0.2 + 0.4 * 0.6
    expected = [[1, 1, 1, 0.4 / 0.6]] * 2 + [[np.nan, 1, 0.4 * 0.6 / chi, 0.16 / chi]]
    np.testing.assert_allclose(states.sel(state="alive"), [*expected, [1, 1, np.nan, np.nan]])


def test_had_this_bird_begun_to_breed():
    data = examples.histories(["10001", "10100"], stage="young", id=["Y1", "Y2"])
    fixed = dict(phi_young=0.4, alpha=0.3, phi=0.9, p=0.5)
    result = cmr.mle(cmr.recruitment(data, first_age=2, full_age=4, **fixed))
    began = np.array([0.3 * 0.5 * 0.5, 0.7 * 0.3 * 0.5, 0.7 * 0.7])  # at each age, and not seen
    breeder = result.states().sel(animal="Y1", state="breeder")
    np.testing.assert_allclose(breeder, [0, 0, *np.cumsum(began) / began.sum()])
    axes = result.plot_states("Y1").axes[0]
    assert axes.lines[0].get_ydata().round().tolist() == [1, 1, 1, 1, 0]
    with pytest.raises(cmr.SpecError, match="no animal 'Y3'"):
        result.plot_states("Y3")


@pytest.mark.parametrize("family", examples.FAMILIES)
def test_in_every_family_they_add_up_to_one_wherever_an_animal_was_seen(family):
    model = examples.model(family)
    maximum, fit = cmr.mle(model), examples.short_fit(model)
    compiled, states = maximum.maximum.compiled, maximum.states()
    total = states.sum("state", skipna=False).to_numpy()
    assert np.isfinite(total[compiled.layout.coded[compiled.individuals] > 0]).all()
    np.testing.assert_allclose(total[np.isfinite(total)], 1)
    assert (
        0 <= float(abs(fit.states() - states).mean()) < 0.02 and states.attrs["data"] == "simulated"
    )


def test_a_last_year_without_a_survey_has_survival_only_if_the_formula_gives_it():
    data = examples.histories(["101.", "110.", "111.", "100.", "011."], freq=[9, 8, 7, 9, 5])
    result = cmr.mle(cmr.cjs(data))
    alive, phi = result.states().sel(state="alive"), result.summary()["estimate"][0]
    assert float(alive[0, -1]) == pytest.approx(phi)
    alive = cmr.mle(cmr.cjs(data, phi="~ time")).states().sel(state="alive")
    assert alive[:, -1].isnull().all() and alive[0, :-1].notnull().all()


def test_an_individual_effect_is_weighed_by_the_history():
    at = Point(cmr.cjs(examples.histories(["11110", "10000"]), phi=0.8, p="~ (1 | animal)"), 3)
    z = np.linspace(-8, 8, 2001)
    p = special.expit(at.beta[0] + at.beta[1] * z)
    weight = stats.norm.pdf(z) * p**3
    expected = weight @ (0.8 * (1 - p)) / (weight @ (0.8 * (1 - p) + 0.2))
    assert float(at.states().sel(state="alive")[0, -1]) == pytest.approx(expected, rel=1e-5)


def test_long_histories_do_not_underflow():
    data = examples.histories(["1" + "01" * 700 + "0"], occasions=range(1402))
    states = cmr.mle(cmr.cjs(data, phi=0.2, p=0.5)).states().sel(state="alive")
    np.testing.assert_allclose(states[0, -3:], [1, 1, 0.1 / 0.9])


def test_states_that_rest_on_confounded_values_are_doubted():
    with pytest.warns(cmr.FitWarning, match="states at 5 depend"):
        cmr.mle(examples.model("cjs", phi="~ time", p="~ time")).states()
