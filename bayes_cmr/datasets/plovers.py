"""Mountain plover (*Charadrius montanus*) chicks of Weld County, Colorado, in 2002."""

import pandas as pd


def mountain_plovers_2004_models() -> pd.DataFrame:
    """The published ranking of four models of the survival of 19 broods.

    Table 2 of Lukacs, Dreitz, Knopf & Burnham (2004), on the survival of unmarked dependent young.
    ``H1``, ``H2`` and ``H3`` give the first one, two or three days a survival of their own.
    Detection is constant. The lowest AICc is 902.44. The brood counts were not published.

    Returns
    -------
    DataFrame
        Indexed by model: ``loglik``, ``n_params``, ``n``, ``delta_aicc`` and ``weight``.
    """
    return pd.DataFrame(
        [
            ("H1", -447.42, 3, 19, 0.00, 0.49),
            ("H3", -448.03, 3, 19, 1.22, 0.27),
            ("H2", -448.16, 3, 19, 1.48, 0.23),
            ("constant", -452.34, 2, 19, 6.99, 0.01),
        ],
        columns=["model", "loglik", "n_params", "n", "delta_aicc", "weight"],
    ).set_index("model")


def mountain_plovers_2004_estimates() -> pd.DataFrame:
    """The published daily survival of chicks, by model and averaged over models.

    Table 3 of Lukacs, Dreitz, Knopf & Burnham (2004).

    Returns
    -------
    DataFrame
        Indexed by model, with a last row ``"averaged"``: ``day_1`` to ``day_4``, each with a
        ``_se`` column. Day 4 stands for all later days too.
    """
    return pd.DataFrame(
        [
            (0.97, 0.01, 0.97, 0.01, 0.97, 0.01, 0.97, 0.01),
            (0.86, 0.05, 0.98, 0.01, 0.98, 0.01, 0.98, 0.01),
            (0.90, 0.03, 0.90, 0.03, 0.98, 0.01, 0.98, 0.01),
            (0.91, 0.03, 0.91, 0.03, 0.91, 0.03, 0.98, 0.02),
            (0.88, 0.05, 0.94, 0.04, 0.96, 0.03, 0.98, 0.01),
        ],
        index=pd.Index(["constant", "H1", "H2", "H3", "averaged"], name="model"),
        columns=[f"day_{day}{suffix}" for day in range(1, 5) for suffix in ("", "_se")],
    )
