"""`report`: one HTML page, which holds its figures and fetches nothing."""

import base64
import io
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayes_cmr.checks import identifiability
from bayes_cmr.checks.gof import LEVEL, GoodnessOfFit
from bayes_cmr.data.records import Records
from bayes_cmr.errors import SpecError, kept_warnings, listing
from bayes_cmr.hmm.table_view import TableView
from bayes_cmr.inference.cross_check import APART, WEAK, cross_check
from bayes_cmr.inference.estimates import Estimates
from bayes_cmr.inference.maximum import Maximum
from bayes_cmr.inference.posterior import Posterior
from bayes_cmr.inference.reported import RESERVED
from bayes_cmr.plots.style import pyplot
from bayes_cmr.results.methods import model_in_words, priors_in_words
from bayes_cmr.results.parts import Parts, is_simulated
from bayes_cmr.results.plotting import plot_parameter
from bayes_cmr.text import short

_HEADINGS = {"se": "SE", "r_hat": "R-hat", "ess": "ESS", "p_value": "p", "mle": "MLE"}
_HEADINGS |= {"difference": "difference, in posterior SDs"}
_HEADINGS |= {"lower": "2.5%", "upper": "97.5%", "prior_overlap": "overlap with the prior"}
_NOTES = {
    "fixed": "set by the analyst, and not estimated",
    "confounded": "these data cannot determine it, so do not report it",
    "boundary": "the estimate is at the end of its range, and has no SE",
    "near boundary": "its SE is too small, so report the interval",
    "known alive": "raised to the number known to be alive",
    "out of range": "an impossible value, which maximum likelihood allows",
}


@dataclass(frozen=True)
class _Table:
    """Text alone, for the template to escape."""

    headings: list[str]
    rows: list[list[str]]
    is_number: list[bool]


def _number(value: float) -> str:
    if abs(value) >= 100:
        return f"{value:,.0f}" if abs(value) >= 1_000 else f"{value:.1f}"
    return f"{value:.2g}" if 0 < abs(value) < 0.005 else f"{value:.3f}"


def _table(frame: pd.DataFrame, numbers: Any = RESERVED) -> _Table:
    """Without the columns that are empty. Those not among the `numbers` are labels."""
    frame = frame.loc[:, (frame.notna() & (frame != "")).any()]
    is_number = [name in numbers and frame[name].dtype.kind == "f" for name in frame]
    spellings: list[Callable[[Any], str]] = [_number if x else short for x in is_number]
    rows = [
        ["" if pd.isna(x) else spell(x) for spell, x in zip(spellings, row, strict=True)]
        for row in frame.astype(object).to_numpy()
    ]
    return _Table([_HEADINGS.get(str(x), str(x)) for x in frame], rows, is_number)


def _own_table(frame: pd.DataFrame) -> _Table:
    """A user's table. Its limits may be of any level, so it keeps its headings."""
    if not isinstance(frame, pd.DataFrame):
        raise SpecError('tables takes DataFrames by heading, as in {"Models": cmr.compare(fits)}.')
    is_labelled = frame.index.dtype.kind != "i" or any(frame.index.names)
    repeats = "parameter" in frame and frame.index.tolist() == frame["parameter"].tolist()
    frame = frame.reset_index(drop=repeats or not is_labelled, allow_duplicates=True)
    headings = [str(x) for x in frame]
    table = _table(frame.set_axis(range(len(headings)), axis=1), range(len(headings)))
    return replace(table, headings=[headings[int(k)] for k in table.headings])


def _image(figure: Figure) -> str:
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=110, metadata={"Software": None})
    pyplot().close(figure)
    return "data:image/png;base64," + base64.b64encode(content.getvalue()).decode()


def _data(own: Estimates) -> dict[str, Any]:
    data: Any = own.compiled.specification.data
    if not isinstance(data, Records):
        return {
            "title": "A table of cohorts",
            "table": _table(data.reset_index(drop=not data.index.name)),
        }
    return {"title": data.title(), "facts": data.facts(), "image": _image(data.plot())}


def _model(own: Estimates) -> dict[str, Any]:
    compiled, specification = own.compiled, own.compiled.specification
    formulas = {
        x: getattr(specification.parameters[x], "formula", None) for x in compiled.submodels
    }
    is_full = isinstance(own, Maximum) and compiled.abundance and not compiled.abundance.conditional
    return {
        "words": model_in_words(compiled, bool(is_full)),
        "priors": priors_in_words(compiled) if isinstance(own, Posterior) else "",
        "formulas": {name: text for name, text in formulas.items() if text},
        "image": _image(TableView(specification).plot())
        if "steps" in specification.options
        else "",
    }


def _sensitivity(own: Posterior) -> dict[str, Any]:
    """The values that the prior shapes: they overlap it widely, or lie far from their MLE."""
    with kept_warnings():  # those of the MLE are no concern of the posterior's
        both = cross_check(own)
    # Abundance has no overlap. Its MLE is an expectation, and its draws count the animals.
    is_apart = (both["difference"].abs() > APART) & (both["note"] == "")
    shaped = (both["prior_overlap"] > WEAK) | (is_apart & both["prior_overlap"].notna())
    names = pd.Series(own.estimability.table.names)
    numbers = ["posterior", "mle", "difference", "prior_overlap"]
    table = pd.concat([names.rename("value"), both[numbers]], axis=1)[shaped]
    return {
        "names": names[shaped].tolist(),
        "table": _table(table, numbers),
        "overlap": both["prior_overlap"].max(),
        "has_mle": both["mle"].notna().any(),
    }


def _estimates(own: Estimates, simulated: bool) -> list[dict[str, Any]]:
    """A table for each parameter, and a figure for each that has several values."""
    blocks, groups = list[dict[str, Any]](), own.summary.groupby("parameter", sort=False)
    title = "Estimates with 95% intervals", " (simulated data)" * simulated
    for name, rows in groups:
        is_drawn = own.compiled.quantity(str(name)) and (
            len(rows) > 1 or (not blocks and groups.size().max() == 1)
        )
        blocks.append(
            {
                "name": name,
                "label": own.compiled.family.labels.get(str(name), ""),
                "table": _table(rows.drop(columns="parameter")),
                "image": _image(plot_parameter(own, str(name), None, None, title))
                if is_drawn
                else "",
            }
        )
    return blocks


def _checks(check: Callable[[], GoodnessOfFit]) -> dict[str, Any]:
    try:
        gof = check()
    except SpecError as error:
        return {"advice": str(error), "failed": True}
    table = gof.table.drop(columns="data", errors="ignore").reset_index()
    return {
        "table": _table(table, list(table)),
        "advice": gof.advice,
        "failed": bool((gof.table["p_value"] < LEVEL).any()),
        "c_hat": None if gof.c_hat is None or np.isnan(gof.c_hat) else gof.c_hat,
        "image": _image(gof.plot()),
    }


def _chapter(prefix: str, own: Estimates, check: Callable[[str], GoodnessOfFit]) -> dict[str, Any]:
    """All that the page says of one part, with its `concerns` for the top."""
    found, checks = identifiability.of_parts({"": own.compiled}), _checks(lambda: check(prefix))
    sensitivity = _sensitivity(own) if isinstance(own, Posterior) else None
    concerns = [*own.cautions, *found.traps, *[checks["advice"]] * checks["failed"]]
    if checks["failed"] and isinstance(own, Maximum) and own.c_hat != 1:
        concerns.append(f"The intervals allow for c-hat = {own.c_hat:.3g}. The checks do not.")
    if lacking := found.confounded + found.sparse:
        concerns.append(f"These data cannot determine {listing(lacking, 6)}.")
    if sensitivity and (shaped := [x for x in sensitivity["names"] if x not in lacking]):
        concerns.append(f"The prior matters for {listing(shaped, 6)}.")
    return {
        "name": prefix.removesuffix("::"),
        "concerns": concerns,
        "data": _data(own),
        "model": _model(own),
        "estimable": repr(found).splitlines(),
        "sensitivity": sensitivity,
        "has_abundance": bool(own.compiled.abundance),
        "checks": checks,
        "estimates": _estimates(own, own.compiled.records.simulated),
        "notes": {note: text for note, text in _NOTES.items() if note in set(own.summary["note"])},
        "coefficients": _table(own.coefficients()),
    }


def write_report(
    path: str | os.PathLike[str],
    title: str | None,
    tables: Mapping[str, pd.DataFrame],
    parts: Parts,
    fitting: tuple[str, list[str]],
    is_whole: bool,
    check: Callable[[str], GoodnessOfFit],
) -> None:
    """`fitting` says how the fit was made, and lists the reasons to doubt that it converged."""
    target = Path(path).expanduser()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {target.name}: there is no folder {target.parent}.")
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("bayes_cmr", "results"),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = templates.get_template("report.html").render(
        title=title or "Capture-recapture analysis",
        tables={heading: _own_table(table) for heading, table in tables.items()},
        simulated=is_simulated(parts),
        is_whole=is_whole,
        is_bayesian=all(isinstance(own, Posterior) for own in parts.values()),
        fitting=fitting[0],
        doubts=fitting[1],
        chapters=[_chapter(prefix, own, check) for prefix, own in parts.items()],
        limits={"overlap": WEAK, "apart": APART, "level": LEVEL},
        version=version("bayes_cmr"),
    )
    target.write_text(page, encoding="utf-8")
