import os
from pathlib import Path

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

matplotlib.use("Agg")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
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
