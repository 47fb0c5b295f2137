import calibration
import examples
import pytest
from scipy import stats

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("setup", calibration.SETUPS)
def test_ranks_are_uniform_and_intervals_cover(setup):
    found = calibration.calibrate(setup)
    assert found["uniform p"] > 0.001
    assert 0.92 < found["coverage"] < 0.98
    assert not found["abundance"] <= 0.92  # it is NaN without one


@pytest.mark.parametrize("setup", calibration.SETUPS)
def test_a_wrong_likelihood_fails(setup):
    assert calibration.calibrate(setup, times=4)["uniform p"] < 0.001


@pytest.mark.parametrize("family", examples.FAMILIES)
def test_false_alarms_are_no_more_than_five_percent(family):
    n = calibration.TRUE_STUDIES
    assert calibration.false_alarms(family).drop("any").max() * n <= stats.binom.ppf(0.999, n, 0.05)


@pytest.mark.parametrize("fault", calibration.FAULTS)
def test_the_advice_mostly_leads_with_the_true_fault(fault):
    # No check is aimed at the age of chicks, and few of those ringed are seen alive three times.
    # These need only beat the false alarms.
    least = 0.15 if fault in ("chicks die young", "live_dead, trap-happy") else 0.5
    assert calibration.power(fault)["first"] > least


@pytest.mark.parametrize("family", examples.FAMILIES)
def test_c_hat_is_near_1_for_a_true_model_and_near_2_for_twins(family):
    found = calibration.overdispersion(family)
    error = found["SD"] / calibration.BOOTSTRAPPED_STUDIES**0.5
    assert found["true"] == pytest.approx(1, abs=4 * error)
    assert found["twins"] == pytest.approx(2, abs=8 * error)
