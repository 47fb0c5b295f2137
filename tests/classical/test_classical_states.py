"""Methods for one state say so when they pool several."""

from dataclasses import replace
from functools import partial

import examples
import numpy as np
import pandas as pd
import pytest

import bayes_cmr as cmr
from bayes_cmr import classical

METHODS = {
    "goodness_of_fit": lambda data: classical.goodness_of_fit(data).table,
    "jolly_seber": classical.jolly_seber,
    "leslie_chitty_chitty": lambda data: classical.leslie_chitty_chitty(data).table,
    "prebreeding": partial(classical.prebreeding, first_age=1, young="True"),
}


@pytest.mark.parametrize("name", METHODS)
def test_pooling_states_gives_a_warning_and_the_result_for_plain_captures(name):
    data = examples.data("multistate")
    plain = replace(data, codes=np.minimum(data.codes, 1), states=("1",))
    with pytest.warns(cmr.DataWarning, match=f"states A, B, and {name} counts each"):
        pooled = METHODS[name](data)
    pd.testing.assert_frame_equal(pooled, METHODS[name](plain))
