"""Adult female peregrine falcons (*Falco peregrinus*) of western Greenland, 1983 to 1991."""

import numpy as np
import pandas as pd


def peregrines_1995_territories() -> pd.DataFrame:
    """The totals behind the simple counts of turnover and survival.

    From the text of Gould & Fuller (1995), "Survival and population size estimation in raptor
    studies: a comparison of two methods". The capture histories were not published.

    Returns
    -------
    DataFrame
        One row: ``n`` territory-years with an identified female in successive years, ``replaced``
        of them held by another female in the second year, and ``moved`` of the replaced females
        known to have moved within the study area.
    """
    return pd.DataFrame({"n": [154], "replaced": [29], "moved": [5]})


def peregrines_1995_estimates() -> pd.DataFrame:
    """The estimates printed in the text of Gould & Fuller (1995).

    ``turnover``, ``max_mortality`` and ``min_survival`` are simple counts. ``phi`` and ``p`` are
    from the Jolly-Seber model with both constant, and ``p_constant_area`` from the same model in
    the area surveyed with constant effort, where Lehmann's test of a rise in abundance gave
    ``trend_p_value``. The yearly abundances and areas appear only as graphs.

    Returns
    -------
    DataFrame
        Indexed by quantity: ``estimate`` and ``se`` (NaN where none is printed).
    """
    return pd.DataFrame(
        [
            ("turnover", 0.188, np.nan),
            ("max_mortality", 0.156, np.nan),
            ("min_survival", 0.8441, 0.0292),
            ("phi", 0.7880, 0.0308),
            ("p", 0.9361, 0.0246),
            ("p_constant_area", 0.9541, 0.0254),
            ("trend_p_value", 0.0331, np.nan),
        ],
        columns=["quantity", "estimate", "se"],
    ).set_index("quantity")
