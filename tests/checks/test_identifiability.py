import examples
import pytest
from examples import histories

import bayes_cmr as cmr

TIME = {"phi": "~ time", "p": "~ time"}


@pytest.mark.parametrize("k", [3, 7, 25])
def test_full_time_dependence(k):
    found = cmr.identifiability(cmr.cjs(examples.data("cjs", occasions=k), **TIME))
    assert (found.n_params, found.n_estimable) == (2 * k - 2, 2 * k - 3)
    assert found.confounded == [f"phi[time={k - 1}]", f"p[time={k}]"]
    assert found.products == [f"phi[time={k - 1}] * p[time={k}]"]
    data = examples.data("jolly_seber", occasions=k, entry=0.8 / k, N_super=100 * k)
    found = cmr.identifiability(cmr.jolly_seber(data, **TIME))
    assert found.n_estimable == 3 * k - 3
    ends = {
        f"phi[time={k - 1}]",
        "p[time=1]",
        f"p[time={k}]",
        "N[time=1]",
        f"N[time={k}]",
        "N_super",
    }
    assert {x for x in found.confounded if not x.startswith(("entry", "B"))} == ends


@pytest.mark.parametrize(
    ("phi", "p", "lost"),
    [
        ("~ time * sex", "~ time * sex", 2),
        ("~ time * sex", "~ time", 1),
        ("~ time + sex", "~ time + sex", 0),
        ("~ time + x", "~ time", 0),
        ("~ time", "~ time + x", 0),
        ("~ trend", "~ time", 0),
        ("~ (1 | time)", "~ time", 0),
    ],
)
def test_groups_and_covariates(phi, p, lost):
    data = examples.data(
        "cjs", covariates={"sex": ["F", "M"], "x": lambda rng, n: rng.normal(size=n)}
    )
    found = cmr.identifiability(cmr.cjs(data, phi=phi, p=p))
    assert found.n_params - found.n_estimable == lost
    assert bool(found.confounded) == bool(lost)


def test_products_carry_intervals_and_complements():
    data = examples.data("cjs", intervals=[1, 1, 1, 2.5])
    assert cmr.identifiability(cmr.cjs(data, **TIME)).products == ["phi[time=4]^2.5 * p[time=5]"]
    found = cmr.identifiability(cmr.cjs(data, phi="~ time", tau="~ time"))
    assert found.products == ["phi[time=1] * (1-tau[time=1])"]


@pytest.mark.filterwarnings("ignore:.*no animal is ever missed")
def test_sparse_data_are_told_from_a_redundant_model():
    found = cmr.identifiability(cmr.cjs(histories(["11111", "11000"], freq=50), phi="~ time"))
    assert (found.n_estimable, found.n_supported, found.confounded) == (5, 2, [])
    assert "too sparse" in repr(found) and "redundant" not in repr(found)
    gap = examples.data("cjs", p=[0.6, 0, 0.6, 0.6], releases=[80, 80, 0, 80])
    assert cmr.identifiability(cmr.cjs(gap, **TIME)).sparse == [
        "phi[time=2]",
        "phi[time=3]",
        "p[time=3]",
    ]
    assert not cmr.identifiability(examples.terns()).sparse
