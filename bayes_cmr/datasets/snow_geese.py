"""Snow geese (*Anser caerulescens*) of La Pérouse Bay, Manitoba, 1969 to 1974."""

import pandas as pd


def _by_year(first: int, **columns: list[float]) -> pd.DataFrame:
    table = pd.DataFrame(columns)
    return table.set_axis(pd.RangeIndex(first, first + len(table), name="year"))


def snow_geese_1978_banded() -> pd.DataFrame:
    """The numbers banded and recaptured each year.

    Table 1 of Sulzbach & Cooke (1978), "Demographic parameters of a nesting colony of Snow
    Geese". The capture histories were not published.

    Returns
    -------
    DataFrame
        Indexed by year: ``adults`` and ``goslings`` banded, and ``recaptured`` of either kind.
    """
    return _by_year(
        1969,
        adults=[71, 1041, 561, 1128, 1071, 692],
        goslings=[580, 2768, 863, 2483, 2680, 1554],
        recaptured=[0, 41, 107, 361, 467, 481],
    )


def snow_geese_1978_newly_marked() -> pd.DataFrame:
    """The published test of Leslie, Chitty & Chitty.

    Table 2 of Sulzbach & Cooke (1978).

    Returns
    -------
    DataFrame
        Indexed by year: the numbers newly marked (``male_actual``, ``female_actual``), and their
        estimates from the recaptures alone (``male``, ``female``), each with a ``_se`` column.
    """
    return _by_year(
        1971,
        male_actual=[288, 633, 617],
        male=[490, 636, 546],
        male_se=[123, 160, 138],
        female_actual=[285, 550, 584],
        female=[293, 395, 640],
        female_se=[259, 173, 120],
    )


def snow_geese_1978_return_rates() -> pd.DataFrame:
    """The published Jolly-Seber return rates of adults, without bias adjustment.

    Table 3 of Sulzbach & Cooke (1978). The squares were taken before rounding.

    Returns
    -------
    DataFrame
        Indexed by the year that starts the interval: ``male`` and ``female``, each with a ``_se``
        column, and ``female_squared``.
    """
    return _by_year(
        1970,
        male=[0.68, 0.71, 0.53],
        male_se=[0.08, 0.09, 0.07],
        female=[0.85, 0.84, 0.71],
        female_se=[0.07, 0.08, 0.08],
        female_squared=[0.73, 0.72, 0.50],
    )


def snow_geese_1978_abundance() -> pd.DataFrame:
    """The published Jolly-Seber numbers of adults, and visual counts of nesting birds.

    Table 4 of Sulzbach & Cooke (1978). The paper calls the 1970 males very unreliable.

    Returns
    -------
    DataFrame
        Indexed by year: ``male``, ``female`` and ``total`` (from the sexes pooled), each with a
        ``_se`` column; ``male_plus_female``; and ``visual``.
    """
    return _by_year(
        1970,
        male=[7347, 3407, 3044, 3413],
        male_se=[7903, 665, 410, 518],
        female=[2631, 3295, 2769, 3446],
        female_se=[963, 485, 265, 406],
        male_plus_female=[9978, 6702, 5813, 6859],
        total=[6606, 6801, 5918, 6919],
        total_se=[2359, 805, 469, 646],
        visual=[5000, 3200, 5600, 6000],
    )
