"""The nine models of Spendelow et al. (2002), as arguments of `recruitment`."""

from typing import Any

import bayes_cmr as cmr

TOP: dict[str, Any] = {
    "first_age": 3,
    "full_age": 5,
    "phi_young": "~ cohort",
    "phi": "~ time",
    # Every adult is new in 1988, so that year's phi stands for phi * (1 - tau).
    "tau": cmr.Param("~ time", fix={"time == 1988": 0}),
    # Nothing follows 1998, so 1997's phi stands for phi * p.
    "p": cmr.Param("~ time", fix={"time == 1998": 1}),
    "p_missed": "~ 1",
}
#: How each of the nine models departs from the best.
CHANGES: dict[str, dict[str, Any]] = {
    "top": {},
    "alpha_linear": {"alpha": "~ age", "full_age": 6},
    "full_age_6": {"full_age": 6},
    "phi_young_constant": {"phi_young": "~ 1"},
    "no_trap": {"p_missed": None},
    "phi_constant": {"phi": "~ 1"},
    "no_transients": {"tau": None},
    "basic_full_age_6": {"tau": None, "p_missed": None, "full_age": 6},
    "basic": {"tau": None, "p_missed": None},
}
