"""The internals that the backend leans on. If a release changes one, this says which."""

import importlib
import inspect
import re
from pathlib import Path

import examples
import numpy as np
import pymc as pm
import pytest
from nutpie import compile_pymc

import bayes_cmr as cmr
from bayes_cmr.backend import distributions, nutpie_sampler

SOURCE = "".join(path.read_text() for path in Path(nutpie_sampler.__file__).parent.glob("*.py"))
IMPORTS = re.findall(r"from ((?:pymc|pytensor|nutpie)[\w.]*) import (?:\(([^)]*)\)|(.*))", SOURCE)
NAMES = sorted({(x, name) for x, *names in IMPORTS for name in re.findall(r"\w+", " ".join(names))})


@pytest.mark.parametrize(("module", "name"), NAMES)
def test_each_imported_name_is_still_there(module, name):
    assert hasattr(importlib.import_module(module), name), f"backend/ needs {module}.{name}"


@pytest.mark.parametrize(
    ("module", "path", "arguments"),
    [
        ("pytensor.graph.op", "Op.pullback", ["inputs", "outputs", "cotangents"]),
        ("pytensor.tensor.random.op", "RandomVariable._supp_shape_from_params", ["dist_params"]),
        ("pytensor.graph.replace", "_vectorize_node", ["op", "node"]),
        ("pymc.logprob.abstract", "_logprob", ["op", "values"]),
        ("pymc.distributions.distribution", "_support_point", ["op", "rv"]),
    ],
)
def test_the_hooks_that_we_fill_take_the_same_arguments(module, path, arguments):
    hook = importlib.import_module(module)
    for name in path.split("."):
        hook = getattr(hook, name)
    found = [name for name in inspect.signature(hook).parameters if name != "self"]
    assert found[: len(arguments)] == arguments, f"backend/ fills {path}, which has changed"


def test_a_prior_can_be_taken_apart_and_put_together():
    name, arguments = distributions.describe_distribution(pm.Exponential.dist(4))
    assert (name, arguments) == ("Exponential", [0.25]), "PyMC's own arguments have changed"
    again = distributions.described_distribution(name, arguments)
    assert pm.logp(again, 1.0).eval(mode="FAST_COMPILE") == pytest.approx(np.log(4) - 4)


def test_nutpie_still_takes_a_compiled_function():
    target = nutpie_sampler.Target(1, np.zeros(1), None)
    assert nutpie_sampler.private_model(target), "nutpie's fields changed: fit takes its slow route"


def test_the_public_route_to_nutpie_gives_the_same_draws(monkeypatch):
    model = examples.model("cjs")
    fast = examples.short_fit(model)

    class WithOtherFields:
        def __init__(self, *, something_new):
            raise AssertionError

    monkeypatch.setattr(compile_pymc, "CompiledPyMCModel", WithOtherFields)
    slow = examples.short_fit(model)
    assert isinstance(slow, cmr.Fit) and slow.idata["sample_stats"].equals(
        fast.idata["sample_stats"]
    )
    np.testing.assert_allclose(slow.idata["posterior"]["phi"], fast.idata["posterior"]["phi"])
