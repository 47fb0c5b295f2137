"""The closed-form estimators of Jolly and Seber, and the test of Leslie, Chitty & Chitty."""

import numpy as np
import pandas as pd
from scipy import special

from bayes_cmr.arrays import Array
from bayes_cmr.classical import tallies
from bayes_cmr.classical.inputs import labelled_table, numbers, require_at_most
from bayes_cmr.classical.results import HypothesisTest, finite, label_simulated, notes, with_ses
from bayes_cmr.data import Histories, MArray
from bayes_cmr.data.histories import refuse_periods, warn_of_pooled_states
from bayes_cmr.errors import DataError, DataWarning, warn

_COUNTS = ["n", "m", "R", "r", "z"]
_ROUNDING = 1e-9


def _next(values: Array) -> Array:
    return np.append(values[1:], np.nan)


def _from_table(data: pd.DataFrame) -> tuple[pd.DataFrame, Array]:
    table = labelled_table(data, _COUNTS, ["occasion", "period", "year", "time"])[_COUNTS]
    table = table.astype(object)
    # Printed tables leave blank the counts that cannot be other than zero.
    for row, blanks in [(0, "mz"), (-1, "Rrz")]:
        for name in blanks:
            if pd.isna(table[name].iloc[row]):
                table.iloc[row, _COUNTS.index(name)] = 0
    table = pd.DataFrame(
        {name: numbers(table[name], f"Column {name}", low=0, whole=True) for name in _COUNTS},
        index=table.index,
    )
    require_at_most(table, "m", "n", "The marked animals are among those caught.")
    require_at_most(table, "R", "n", "The animals released are among those caught.")
    require_at_most(table, "r", "R", "The animals caught again are among those released.")
    m, r, z = (table[name].to_numpy() for name in "mrz")
    if m[0] or z[0] or r[-1] or z[-1]:
        raise DataError(
            "m and z must be 0 or blank on the first occasion, and r and z on the last. "
            "Give the whole study, in order of time."
        )
    implied = z[:-1] + r[:-1] - m[1:]
    for i in np.flatnonzero(implied != z[1:])[:1]:
        warn(
            f"In occasion {table.index[i + 1]}, z is {z[i + 1]:g}, but the previous z and r less "
            f"this m make it {implied[i]:g}. The table is used as given: check those rows.",
            DataWarning,
        )
    if table.index.dtype.kind not in "iuf":
        return table, np.arange(len(table))
    if not table.index.is_monotonic_increasing:
        raise DataError("The table's occasions are out of order. Sort it by time.")
    return table, table.index.to_numpy(dtype=float)


def _counts(data: Histories | MArray | pd.DataFrame) -> tuple[pd.DataFrame, Array]:
    """The table ``n, m, R, r, z``, and the time of each of its rows."""
    if isinstance(data, pd.DataFrame):
        return _from_table(data)
    if not isinstance(data, Histories | MArray):
        raise DataError(
            "Expected histories from read_histories, an m-array, or a DataFrame with the columns "
            f"n, m, R, r, z, and got a {type(data).__name__}."
        )
    kept = tallies.surveyed(data)
    if isinstance(data, Histories):
        counts = tallies.tally(data.codes[:, kept] > 0, data.counts, data.lost)
    else:
        cells = tallies.recaptures(data, np.arange(len(data.counts)))
        m, R, r = cells[:, :-1].sum(axis=0), cells.sum(axis=1), cells[:, :-1].sum(axis=1)
        counts = {"n": np.full(len(m), np.nan), "m": m, "R": R, "r": r, "z": tallies.missed(m, r)}
    return pd.DataFrame(counts, tallies.occasion_index(data, kept)), data.times[kept]


def _estimate(counts: pd.DataFrame, adjusted: bool) -> dict[str, tuple[Array, Array]]:
    """Each estimate and its variance. Names follow Pollock et al. (1990); 1 marks the next."""
    n, m, R, r, z = (counts[name].to_numpy() for name in _COUNTS)
    M, var_M = tallies.marked_alive(m, R, r, z, adjusted)
    M = np.where(R > 0, finite(M), np.nan)
    M[[0, -1]] = np.nan
    with np.errstate(all="ignore"):
        q = 1 / r - 1 / R
        unseen = np.append(0, (M - m)[1:])
        A = unseen + R
        N = np.where(M > 0, finite((n + 1) * M / (m + 1) if adjusted else n * M / m), np.nan)
        var_N = N * (N - n) * (A * q / M + (N - M) / (N * m))
        M1, N1, cv2_M1 = _next(M), _next(N), _next(var_M / M**2)
        phi = finite(M1 / A)
        var_phi = phi**2 * (cv2_M1 + unseen * q / A) + phi * (1 - phi) / A
        B = N1 - phi * (N - n + R)
        var_B = (
            B**2 * cv2_M1
            + unseen / A * (phi * R * (N - M) / M) ** 2 * q
            + (N - n) * (N1 - B) * (N - M) * (1 - phi) / (N * A)
            + _next((N - n) * (N - M) / m)
            + phi**2 * (N - n) * (N - M) / m
        )
    return {
        "M": (M, var_M),
        "phi": (phi, var_phi),
        "p": tallies.detection(M, m, R, r, z),
        "N": (N, var_N),
        "B": (B, var_B),
    }


def _notes(table: pd.DataFrame) -> list[str]:
    n, m, R, r, z, phi, N, B = (table[name].to_numpy() for name in [*_COUNTS, "phi", "N", "B"])
    inner = np.arange(len(table)) % (len(table) - 1) > 0
    impossible = [
        (phi > 1 + _ROUNDING, "phi above 1"),
        (n - _ROUNDING > N, "N below the number caught"),
        (B < -_ROUNDING, "B below 0"),
    ]
    no_se = [table[x].notna() & table[f"{x}_se"].isna() for x in ("M", "phi", "p", "N", "B")]
    remedy = "impossible, shown as computed: the jolly_seber model keeps estimates in range"
    return notes(
        [
            *impossible,
            (np.any([holds for holds, _ in impossible], axis=0), remedy),
            (inner & (R == 0), "no releases, so no estimates that involve this occasion"),
            (inner & (R > 0) & (r == 0), "r is 0: no release was caught again"),
            (inner & (R > 0) & (m == 0), "m is 0: no marked animal was caught"),
            (inner & (m > 0) & (r > 0) & (z == 0), "z is 0: p is 1 and its SE is too small"),
            (np.any(no_se, axis=0), "the variance formula fails where an SE is missing"),
        ]
    )


def jolly_seber(data: Histories | MArray | pd.DataFrame, *, adjusted: bool = True) -> pd.DataFrame:
    """Closed-form estimates of survival, detection, abundance and recruitment.

    With ``A = M - m + R``, and ``+`` for the next occasion::

        M = m + (R + 1) z / (r + 1)     N = (n + 1) M / (m + 1)     p = m / M
        phi = M+ / A                    B = N+ - phi (N - n + R)

    Parameters
    ----------
    data : Histories, MArray or DataFrame
        A table has a row per occasion, labelled by its index or a column ``occasion``, ``period``,
        ``year`` or ``time``: ``n`` caught, ``m`` of them already marked, ``R`` released, ``r`` of
        those caught again, and ``z`` missed now but caught before and after. An m-array lacks
        ``n``, and so gives no ``N`` or ``B``. States are pooled, with a warning. Groups are
        pooled too: select one with ``.query``.
    adjusted : bool
        Whether to add the 1s, which reduce small-sample bias (Pollock et al. 1990).

    Returns
    -------
    DataFrame
        Indexed by surveyed occasion: the counts; ``M``, ``phi``, ``p``, ``N`` and ``B``, each with
        a ``_se`` column; and ``note``. NaN marks what cannot be estimated. Impossible values are
        left as they are, and flagged in ``note``.

        ``phi`` and ``B`` cover the **whole interval** to the next surveyed occasion, whereas the
        models give survival per unit time. When any interval differs from 1, the table also has
        ``interval``, ``phi_per_unit`` and ``phi_per_unit_se``. The SE of ``phi`` includes the
        binomial variation of survival itself.

    Examples
    --------
    >>> rows = [(50, 0, 50, 30, 0), (60, 20, 60, 24, 10), (55, 34, 55, 0, 0)]
    >>> counts = pd.DataFrame(rows, columns=["n", "m", "R", "r", "z"])
    >>> jolly_seber(counts, adjusted=False)[["M", "phi", "N"]]
                 M  phi      N
    occasion
    1          NaN  0.9    NaN
    2         45.0  NaN  135.0
    3          NaN  NaN    NaN
    """
    refuse_periods(data, "this method")
    warn_of_pooled_states(data, "jolly_seber")
    counts, times = _counts(data)
    if len(counts) < 3:
        raise DataError(
            f"The Jolly-Seber estimators need at least 3 surveyed occasions, not {len(counts)}: "
            "with fewer, survival cannot be told from detection."
        )
    if not counts["m"].any():
        raise DataError("No animal was recaptured, so nothing can be estimated. Check the data.")
    estimates = _estimate(counts, adjusted)
    table = counts.astype({name: np.int64 for name in counts if counts[name].notna().all()})
    table = table.assign(**with_ses(estimates))
    interval = _next(times) - times
    if not np.allclose(interval[:-1], 1):
        phi, variance = estimates["phi"]
        with np.errstate(all="ignore"):
            rate = phi ** (1 / interval)
            per_unit = rate, variance * (rate / (phi * interval)) ** 2
        table = table.assign(interval=interval, **with_ses({"phi_per_unit": per_unit}))
    return label_simulated(table.assign(note=_notes(table)), data)


def leslie_chitty_chitty(data: Histories) -> HypothesisTest:
    """Test for unequal catchability by estimating a number that is known.

    With each animal's first capture deleted, the marked animals form a population whose births are
    the newly marked releases. Their Jolly-Seber estimates, from the third occasion to the last but
    one, are compared with the actual numbers (Leslie, Chitty & Chitty 1953). The variances are
    derived by the delta method, and need about ten animals caught for at least the third time on
    each occasion.

    Parameters
    ----------
    data : Histories

    Returns
    -------
    HypothesisTest
        ``statistic`` is the estimated total less the actual one, in standard errors, with a
        two-sided ``p_value``. ``table`` has ``actual``, ``estimate``, ``se`` and ``note`` by
        occasion; those with no SE are left out of the total.
    """
    if not isinstance(data, Histories):
        raise DataError(
            "This test deletes each animal's first capture, so it needs histories from "
            f"read_histories, not a {type(data).__name__}."
        )
    refuse_periods(data, "this method")
    warn_of_pooled_states(
        data, "leslie_chitty_chitty", "To allow for them, use the gof() of a multistate fit."
    )
    kept = tallies.surveyed(data)
    if len(kept) < 4:
        raise DataError(
            f"Leslie-Chitty-Chitty needs at least 4 surveyed occasions, not {len(kept)}."
        )
    caught = data.codes[:, kept] > 0
    first = caught.argmax(axis=1)
    caught[np.arange(len(caught)), first] = False
    again = caught.any(axis=1)
    actual = np.bincount(first, weights=data.counts * (again | ~data.lost), minlength=len(kept))
    n, m, R, r, z = tallies.tally(caught[again], data.counts[again], data.lost[again]).values()
    M, var_M = tallies.marked_alive(m, R, r, z, adjusted=True)
    with np.errstate(all="ignore"):
        rho = (m + 1) / (n + 1)
        g, N, T = (1 - rho) / m, M / rho, (M - m + R) / _next(rho)
        estimate = T - (N - n + R)
        variance = (
            (1 / _next(rho) - 1 / rho) ** 2 * var_M
            + T * (T - _next(n)) * _next(g)
            + N * (N - n) * g
        )
        covariance = -T * _next((N - n) * g)
        used = np.isfinite(variance) & (variance > 0)
    total = variance[used].sum() + 2 * covariance[:-1][used[:-1] & used[1:]].sum()
    if not total > 0:
        raise DataError(
            "Too few animals were caught three times or more for this test. Use goodness_of_fit, "
            "or the gof() of a fitted model."
        )
    statistic = float((estimate - actual)[used].sum() / np.sqrt(total))
    table = pd.DataFrame(
        {
            "actual": actual.astype(np.int64),
            "estimate": np.where(used, estimate, np.nan),
            "se": np.sqrt(np.where(used, variance, np.nan)),
            "note": notes(
                [
                    (~used, "too few recaptures: left out"),
                    (used & (np.minimum(m, _next(m)) < 10), "few recaptures: the SE is rough"),
                ]
            ),
        },
        index=tallies.occasion_index(data, kept),
    )
    return HypothesisTest(
        "Leslie-Chitty-Chitty z",
        statistic,
        float(2 * special.ndtr(-abs(statistic))),
        table=label_simulated(table.iloc[2:-1], data),
    )
