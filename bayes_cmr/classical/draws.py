"""Lining up numbers, yearly series and posterior draws, so that one formula serves them all."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bayes_cmr.arrays import Array
from bayes_cmr.classical.inputs import numbers, same_labels
from bayes_cmr.errors import DataError, listing

_SAMPLE_DIMS = ("chain", "draw", "sample")


def _has_dims(values: Any) -> bool:
    """Whether this is a DataArray, found without the cost of importing xarray."""
    return hasattr(values, "dims") and hasattr(values, "dtype")


def _cell_dims(values: Any) -> list[str]:
    return [dim for dim in values.dims if dim not in _SAMPLE_DIMS]


def _require_labels(name: str, found: Any, other: str, expected: Any) -> None:
    if [str(label) for label in found] != [str(label) for label in expected]:
        raise DataError(
            f"{name} is labelled {listing(found)}, but {other} is labelled {listing(expected)}. "
            "Select the same occasions of both, in the same order, with .sel or .loc."
        )


def _like(name: str, values: Any, other: str, template: Any) -> Any:
    """`values`, laid out to broadcast against the DataArray `template`."""
    cells = _cell_dims(template)
    if isinstance(values, pd.Series):
        if not cells:
            raise DataError(f"{name} has a value for each label, but {other} has only draws.")
        fitting = [dim for dim in cells if template.sizes[dim] == len(values)] or cells
        dim = values.index.name if values.index.name in cells else fitting[-1]
        _require_labels(name, values.index, other, template[dim].values)
        return values.to_numpy().reshape([-1 if each == dim else 1 for each in template.dims])
    if not _has_dims(values):
        return values
    own = _cell_dims(values)
    if len(own) == len(cells) == 1 and own != cells:
        values = values.rename({own[0]: cells[0]})
    for dim in values.dims:
        if dim not in template.dims:
            raise DataError(
                f"{name} has the dimension {dim!r}, which {other} lacks. Select one value of it "
                "with .sel."
            )
        _require_labels(name, values[dim].values, other, template[dim].values)
    values = values.transpose(*(dim for dim in template.dims if dim in values.dims))
    return values.values.reshape([values.sizes.get(dim, 1) for dim in template.dims])


def aligned(**inputs: tuple[Any, dict[str, Any]]) -> tuple[list[Array], Callable[[Array], Any]]:
    """Check each ``(values, limits)``, and broadcast them. NaN passes.

    Also returns a function that gives a result the labels of the inputs.
    """
    given = {name: values for name, (values, _) in inputs.items()}
    arrays = {
        name: numbers(x, name, missing=True, **limits) for name, (x, limits) in inputs.items()
    }
    labelled = [name for name in given if _has_dims(given[name])]
    index = template = None
    if labelled:
        widest = max(labelled, key=lambda name: given[name].ndim)
        template = given[widest].transpose(..., *_cell_dims(given[widest]))
        arrays = {
            name: numbers(_like(name, values, widest, template), name, missing=True)
            for name, values in given.items()
        }
    else:
        index = same_labels(**given)
    try:
        shape = np.broadcast_shapes(*(array.shape for array in arrays.values()))
    except ValueError:
        shape = None
    if shape is None or (template is not None and shape != template.shape):
        shapes = ", ".join(f"{name} {np.shape(values)}" for name, values in given.items())
        raise DataError(
            f"The shapes do not match: {shapes}. Give one number, or one for each occasion, with "
            "the occasions on the last axis."
        )

    def label(result: Array) -> Any:
        if template is not None:
            return type(template)(result, coords=template.coords, dims=template.dims)
        if index is not None and result.shape == (len(index),):
            return pd.Series(result, index=index)
        return result if result.ndim else float(result)

    return [np.broadcast_to(array, shape) for array in arrays.values()], label


def by_cell(draws: Any, name: str) -> pd.DataFrame:
    """Draws as a table with a row per draw. Unlabelled draws have their cells on the last axis."""
    values = numbers(draws, name)
    columns: Any
    if _has_dims(draws):
        cells = _cell_dims(draws)
        values = np.asarray(draws.transpose(..., *cells), dtype=float)
        labels = [pd.Index(draws[dim].values, name=dim) for dim in cells] or [pd.RangeIndex(1)]
        columns = labels[0] if len(labels) == 1 else pd.MultiIndex.from_product(labels)
    elif isinstance(draws, pd.DataFrame):
        columns = draws.columns
    else:
        columns = pd.RangeIndex(values.shape[-1] if values.ndim > 1 else 1)
    if isinstance(draws, pd.Series) or not len(columns) or values.size < 2 * len(columns):
        raise DataError(
            f"{name} must hold posterior draws, as in fit.idata.posterior, and not one estimate "
            "for each occasion."
        )
    return pd.DataFrame(values.reshape(-1, len(columns)), columns=columns)


def summarise(draws: pd.DataFrame) -> pd.DataFrame:
    """The mean, SD and central 95% interval of each column, and its share above zero."""
    return pd.DataFrame(
        {
            "estimate": draws.mean(),
            "se": draws.std(),
            "lower": draws.quantile(0.025),
            "upper": draws.quantile(0.975),
            "p_positive": (draws > 0).mean(),
        }
    )
