import os
from pathlib import Path

import matplotlib
import pymc  # noqa: F401  (it raises the recursion limit, which Hypothesis forbids inside a test)
import pytest
from hypothesis import HealthCheck, Phase, settings

matplotlib.use("Agg")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    phases=[Phase.explicit, Phase.generate],  # shrinking a failure refits models for minutes
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def reference():
    """The folder of real data sets (data/) and other programs' results (expected/)."""
    folder = os.environ.get("BAYES_CMR_REFERENCE")
    if not folder:
        pytest.skip("BAYES_CMR_REFERENCE does not name the folder of reference data")
    return Path(folder)
