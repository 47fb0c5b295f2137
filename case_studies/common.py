"""What the case studies share: their options, their output, and the checks of a fit."""

import argparse
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import bayes_cmr as cmr

#: What `derive` hands to a function: `at("phi", time=1991)` is that value.
type At = Callable[..., Any]
LOOKS = [("o", "black"), ("s", "#0072B2"), ("^", "#D55E00"), ("D", "#009E73")]


@dataclass(frozen=True)
class Run:
    """One run of a case study: its options, and the means to print and save its results."""

    output: Path
    seed: int
    quick: bool
    data: Path | None = None
    #: Arguments for the reader of `data`.
    layout: dict[str, Any] | None = None
    simulated: bool = False

    def simulation(self) -> "Run":
        """The same run, but marking every table and figure as simulated."""
        return replace(self, simulated=True)

    def fit(self, model: Any, draws: int = 1000) -> cmr.Fit:
        return cmr.fit(model, draws=draws, seed=self.seed, progressbar=False)

    def say(self, title: str, body: object) -> None:
        print(f"\n== {title}{' [ours: simulated data]' * self.simulated}\n{body}")

    def save(self, name: str, table: pd.DataFrame) -> None:
        table = table.reset_index() if any(table.index.names) else table
        table = table.assign(data="simulated") if self.simulated else table
        cmr.write_csv(table, self.output / f"{name}.csv")

    def table(self, name: str, title: str, table: pd.DataFrame) -> None:
        """Print a table and save it."""
        self.save(name, table)
        shown = table.drop(columns=["data", "simulated"], errors="ignore")
        style = {"na_rep": "", "float_format": lambda x: f"{x:.{3 if abs(x) < 1000 else 1}f}"}
        self.say(title, shown.to_string(index=any(table.index.names), **style))

    def figure(self, name: str, figure: Figure) -> None:
        about = {}
        if self.simulated:
            about["Description"] = "Our results are from simulated data, not from the paper's data"
            figure.supxlabel(about["Description"], fontsize="medium", fontweight="bold")
        figure.savefig(self.output / f"{name}.png", dpi=130, metadata=about)
        plt.close(figure)

    def checks(self, fits: dict[str, cmr.Fit], name: str) -> None:
        """Rank the fits by LOO, and ask whether to believe the one that is named."""
        ranking, fit = cmr.compare(fits), fits[name]
        self.table("loo", "Posteriors ranked by leave-one-out cross-validation", ranking)
        self.figure("loo", cmr.plot_comparison(ranking))
        self.say(f"Identifiability of '{name}'", cmr.identifiability(fit.model))
        self.gof(fit, name)
        both = fit.cross_check()
        self.save("posterior", fit.summary())
        self.save("cross_check", both)
        remarks = both[both["explanation"] != ""].groupby("explanation")["parameter"]
        lines = [f"{', '.join(rows.unique())} ({len(rows)}): {why}" for why, rows in remarks]
        title = f"'{name}' against its MLE and its prior: remarks on {len(both)} values"
        self.say(title, "\n".join(lines) or "None.")
        title = f"Model '{name}'{', on simulated data' * self.simulated}"
        fit.report(self.output / "report.html", title=title)

    def gof(self, fit: cmr.Fit, name: str, file: str = "gof") -> None:
        result = fit.gof(draws=100 if self.quick else 400)
        self.table(file, f"Goodness of fit of '{name}' (a small p_value is bad)", result.table)
        print(result.advice)
        figure = result.plot()
        figure.suptitle(f"Goodness of fit of '{name}'")
        self.figure(file, figure)


def rows(summary: pd.DataFrame, parameter: str, by: str) -> pd.DataFrame:
    """One parameter's rows of a summary, indexed by one of its variables."""
    own = summary[summary["parameter"] == parameter]
    return own.set_index(pd.Index(own[by].tolist(), name=by))


def beside(published: pd.DataFrame, ours: pd.DataFrame) -> pd.DataFrame:
    """The paper's columns, marked as such, and then ours."""
    table = pd.concat([published.add_prefix("published_"), ours], axis=1)
    table = table.sort_index() if table.index.dtype.kind in "iuf" else table
    return table.rename_axis(published.index.names)


def dots(ax: Axes, series: dict[str, pd.DataFrame]) -> None:
    """Draw tables side by side: `estimate`, with `lower` to `upper` or else 1.96 `se`."""
    labels = pd.concat(series.values()).index.unique()
    labels = labels.sort_values() if labels.dtype.kind in "iuf" else labels
    for k, (name, table) in enumerate(series.items()):
        x = labels.get_indexer(table.index) + 0.16 * (k - (len(series) - 1) / 2)
        (marker, colour), y = LOOKS[k], table["estimate"]
        if "lower" in table:
            ax.vlines(x, table["lower"], table["upper"], colour, linewidth=1.2)
        elif "se" in table:
            ax.vlines(x, y - 1.96 * table["se"], y + 1.96 * table["se"], colour, linewidth=1.2)
        ax.plot(x, y, marker, color=colour, markersize=5, label=name)
    step = 1 + len(labels) // 14
    ax.set_xticks(range(0, len(labels), step), [str(label) for label in labels[::step]])
    ax.spines[["top", "right"]].set_visible(False)
    if not ax.figure.legends:  # the first panel's serves for all
        ax.figure.legend(loc="outside right center", fontsize="small", frameon=False)


def start(main: Callable[[Run], None], about: str | None, *, reads: str | None = None) -> None:
    """Run a case study from the command line. `reads` is "histories" or "broods", for --data."""
    parser = argparse.ArgumentParser(description=about)
    add, folder = parser.add_argument, Path("output", Path(parser.prog).stem)
    add("--output", type=Path, default=folder, metavar="DIR", help=f"default: {folder}")
    add("--seed", type=int, default=1, help="default: 1")
    add("--quick", action="store_true", help="fewer models and replicates, for a trial run")
    if reads:
        add("--data", type=Path, metavar="FILE", help=f"your own {reads}, in place of a simulation")
        add("--sexes", nargs="+", metavar="SEX", help="the frequency columns of a MARK file: M F")
        add("--covariates", nargs="+", metavar="NAME", help="the last columns of a MARK file")
        add("--occasions", nargs="+", type=int, metavar="TIME", help="the year or day of each")
    if reads == "broods":
        add("--initial", choices=["first", "max"], help="the count that gives the number hatched")
    options = vars(parser.parse_args())
    own = {name: options.pop(name, None) for name in ("output", "seed", "quick", "data")}
    layout = {name: value for name, value in options.items() if value}
    if layout and not own["data"]:
        parser.error(f"--{next(iter(layout))} describes a file: give --data too")
    if "sexes" in layout:
        layout["groups"] = {"sex": layout.pop("sexes")}
    hint = "\nOn the command line, --help lists the options that describe a file."
    plt.switch_backend("agg")
    try:
        own["output"].mkdir(parents=True, exist_ok=True)
        main(Run(**own, layout=layout))
    except (cmr.DataError, cmr.SpecError, OSError) as error:
        sys.exit(f"{parser.prog}: {error}{hint * bool(own['data'])}")
    print(f"\nTables, figures and report.html are in {own['output']}")
