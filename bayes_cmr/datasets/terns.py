"""Roseate terns (*Sterna dougallii*) of Falkner Island, Connecticut."""

import numpy as np
import pandas as pd

from bayes_cmr.data import MArray

# Stage, marked before, year, number released, and number next caught in each later year.
_RELEASES = [
    ("young", 0, 1988, 206, [0, 0, 17, 9, 3, 0, 0, 0, 0, 0]),
    ("young", 0, 1989, 136, [0, 0, 9, 6, 3, 0, 0, 0, 0]),
    ("young", 0, 1990, 142, [0, 0, 9, 7, 3, 2, 0, 0]),
    ("young", 0, 1991, 158, [0, 0, 3, 0, 2, 0, 0]),
    ("young", 0, 1992, 103, [0, 0, 17, 4, 4, 1]),
    ("young", 0, 1993, 189, [0, 0, 26, 14, 7]),
    ("young", 0, 1994, 186, [0, 0, 15, 8]),
    ("young", 0, 1995, 122, [0, 0, 10]),
    ("young", 0, 1996, 82, [0, 0]),
    ("young", 0, 1997, 97, [0]),
    ("adult", 0, 1988, 160, [57, 20, 3, 0, 2, 0, 0, 0, 0, 0]),
    ("adult", 0, 1989, 136, [78, 9, 1, 0, 1, 1, 0, 0, 0]),
    ("adult", 0, 1990, 108, [73, 7, 0, 2, 0, 0, 0, 0]),
    ("adult", 0, 1991, 72, [37, 4, 3, 1, 0, 0, 0]),
    ("adult", 0, 1992, 31, [16, 1, 0, 0, 0, 0]),
    ("adult", 0, 1993, 72, [28, 1, 0, 0, 0]),
    ("adult", 0, 1994, 29, [11, 4, 1, 0]),
    ("adult", 0, 1995, 21, [7, 2, 2]),
    ("adult", 0, 1996, 39, [9, 1]),
    ("adult", 0, 1997, 23, [5]),
    ("adult", 1, 1989, 57, [37, 4, 1, 0, 0, 0, 0, 0, 0]),
    ("adult", 1, 1990, 135, [100, 3, 0, 2, 0, 1, 0, 1]),
    ("adult", 1, 1991, 206, [115, 7, 0, 1, 1, 0, 1]),
    ("adult", 1, 1992, 182, [158, 6, 2, 0, 0, 0]),
    ("adult", 1, 1993, 205, [177, 5, 1, 0, 0]),
    ("adult", 1, 1994, 233, [182, 3, 1, 0]),
    ("adult", 1, 1995, 224, [175, 15, 0]),
    ("adult", 1, 1996, 226, [173, 7]),
    ("adult", 1, 1997, 234, [176]),
]


def roseate_terns_1990() -> pd.DataFrame:
    """Fates of 1,552 chicks banded from 1978 to 1985 and followed through 1989.

    Table 1 of Nichols, Spendelow & Hines (1990), "Capture-recapture estimation of prebreeding
    survival rate for birds exhibiting delayed maturation". The terns first return at age 3.

    Returns
    -------
    DataFrame
        A row per ``cohort`` (year of hatch): ``R`` fledglings released, ``m`` of them caught at
        age 3, ``r`` of those caught again later, and ``z`` missed at age 3 but caught later.

    Examples
    --------
    >>> roseate_terns_1990().head(2)
       cohort    R   m  r   z
    0    1978  202  12  8  11
    1    1979  184   5  3   6
    """
    return pd.DataFrame(
        [
            (1978, 202, 12, 8, 11),
            (1979, 184, 5, 3, 6),
            (1980, 101, 1, 1, 5),
            (1981, 241, 11, 5, 22),
            (1982, 152, 6, 4, 8),
            (1983, 204, 6, 2, 21),
            (1984, 259, 15, 6, 12),
            (1985, 209, 9, 7, 10),
        ],
        columns=["cohort", "R", "m", "r", "z"],
    )


def roseate_terns_1990_estimates() -> pd.DataFrame:
    """The published estimates for `roseate_terns_1990`.

    Table 2 of Nichols, Spendelow & Hines (1990). The yearly rows are closed-form estimates. The
    row ``"all"`` is the maximum-likelihood fit with constant ``phi`` and ``p``; its ``p_se``
    recomputes as 0.0389.

    Returns
    -------
    DataFrame
        Indexed by cohort: ``return_rate``, the share ever recaptured; ``phi``, survival to age 3;
        ``p``, detection at that age; ``phi_se`` and ``p_se``.
    """
    return pd.DataFrame(
        [
            (1978, 0.114, 0.138, 0.032, 0.430, 0.114),
            (1979, 0.060, 0.076, 0.030, 0.357, 0.162),
            (1980, 0.059, 0.059, 0.024, 0.167, 0.152),
            (1981, 0.137, 0.228, 0.073, 0.200, 0.079),
            (1982, 0.092, 0.113, 0.037, 0.349, 0.139),
            (1983, 0.132, 0.270, 0.150, 0.109, 0.072),
            (1984, 0.104, 0.164, 0.048, 0.354, 0.114),
            (1985, 0.091, 0.103, 0.025, 0.419, 0.120),
            ("all", 0.103, 0.156, 0.018, 0.268, 0.038),
        ],
        columns=["cohort", "return_rate", "phi", "phi_se", "p", "p_se"],
    ).set_index("cohort")


def roseate_terns_2002() -> MArray:
    """The m-array of 3,814 releases of chicks and breeding adults, 1988 to 1998.

    Table 1 of Spendelow et al. (2002), a study of recruitment to the breeding colony. A bird
    marked as a chick joins the previously marked adults once it has been recaptured.

    Returns
    -------
    MArray
        With covariates ``stage`` (``"young"`` or ``"adult"`` at release) and ``marked`` (0 for a
        bird's first release, 1 for later ones).

    Examples
    --------
    >>> terns = roseate_terns_2002()
    >>> terns.n_releases, terns.query("stage == 'young'").n_releases
    (3814, 1421)
    """
    years = range(1988, 1999)
    cells = pd.DataFrame(
        [
            (stage, marked, years.index(year), years.index(year) + lag, count)
            for stage, marked, year, released, caught in _RELEASES
            for lag, count in enumerate([*caught, released - sum(caught)], start=1)
            if count
        ],
        columns=["stage", "marked", "release", "recapture", "count"],
    )
    return MArray.from_cells(
        cells["release"].to_numpy(),
        cells["recapture"].to_numpy(),
        cells["count"].to_numpy(),
        np.ones(len(years), dtype=bool),
        covariates=cells[["stage", "marked"]],
        occasions=years,
    )


def roseate_terns_2002_models() -> pd.DataFrame:
    """The published ranking of nine models of `roseate_terns_2002`.

    Table 2 of Spendelow et al. (2002). The names are ours, and say how each model departs from
    ``top``; ``basic`` has neither transients nor trap dependence. The three models without trap
    dependence recompute about 10 higher in ``delta_aicc``, for a reason not found.

    Returns
    -------
    DataFrame
        Indexed by model: ``n_params``, ``delta_aicc``, and the pooled Pearson test's ``chi2``,
        ``df`` and ``p_value`` (NaN where the paper prints "< 0.01").
    """
    return pd.DataFrame(
        [
            ("top", 39, 0.00, 24.8, 25, 0.47),
            ("alpha_linear", 39, 0.78, 25.4, 25, 0.44),
            ("full_age_6", 40, 2.15, 24.8, 24, 0.41),
            ("phi_young_constant", 32, 33.14, 68.9, 33, np.nan),
            ("no_trap", 38, 82.03, 29.8, 17, 0.03),
            ("phi_constant", 30, 82.74, 122.1, 35, np.nan),
            ("no_transients", 30, 159.38, 225.3, 33, np.nan),
            ("basic_full_age_6", 30, 239.00, 237.9, 27, np.nan),
            ("basic", 29, 240.23, 239.1, 28, np.nan),
        ],
        columns=["model", "n_params", "delta_aicc", "chi2", "df", "p_value"],
    ).set_index("model")


def roseate_terns_2002_estimates() -> pd.DataFrame:
    """Colony size, productivity and the best model's published estimates, by year.

    Table 3 of Spendelow et al. (2002). The 1988 ``phi`` is the product ``phi * (1 - tau)``. The
    1991 ``resident`` is printed as "> 0.99" and given here as 1.

    Returns
    -------
    DataFrame
        Indexed by year: ``nesting_pairs``; ``productivity`` (fledglings per pair); and, each with
        a ``_se`` column, ``phi_young_annual`` (the cube root of survival to age 3), adult survival
        ``phi``, ``resident`` (``1 - tau``) and ``p`` (detection of birds caught the year before).
        From the table's footnote, the same in every row: ``alpha_3`` and ``alpha_4`` (first
        breeding at those ages) and ``p_missed``, with their ``_se`` columns.
    """
    nan = np.nan
    estimated = ["phi_young_annual", "phi", "resident", "p"]
    table = pd.DataFrame(
        [
            (190, 1.08, 0.57, 0.033, 0.59, 0.050, nan, nan, nan, nan),
            (165, 0.82, 0.53, 0.039, 0.78, 0.063, 0.90, 0.090, 0.61, 0.060),
            (170, 0.84, 0.55, 0.037, 0.83, 0.039, 0.96, 0.068, 0.82, 0.038),
            (180, 0.88, 0.33, 0.049, 0.62, 0.034, 1.00, 0.109, 0.86, 0.031),
            (130, 0.79, 0.67, 0.038, 0.92, 0.022, 0.60, 0.099, 0.88, 0.027),
            (160, 1.18, 0.68, 0.030, 0.91, 0.022, 0.45, 0.065, 0.94, 0.019),
            (140, 1.33, 0.56, 0.037, 0.81, 0.027, 0.69, 0.118, 0.96, 0.016),
            (130, 0.94, 0.56, 0.059, 0.89, 0.028, 0.62, 0.130, 0.94, 0.019),
            (150, 0.50, nan, nan, 0.84, 0.032, 0.32, 0.088, 0.86, 0.029),
            (150, 0.65, nan, nan, nan, nan, 0.29, 0.115, 0.91, 0.030),
        ],
        index=pd.Index(range(1988, 1998), name="year"),
        columns=["nesting_pairs", "productivity", *(a + b for a in estimated for b in ("", "_se"))],
    )
    return table.assign(
        alpha_3=0.77,
        alpha_3_se=0.081,
        alpha_4=0.66,
        alpha_4_se=0.251,
        p_missed=0.60,
        p_missed_se=0.043,
    )
