"""A compiled model as plain JSON and arrays, and back. Nothing here evaluates stored text."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_cmr import limits
from bayes_cmr.arrays import Array
from bayes_cmr.backend.distributions import (
    describe_distribution,
    described_distribution,
    distribution_text,
)
from bayes_cmr.data import Broods, Fates, Histories, MArray
from bayes_cmr.data.expression import Pinned
from bayes_cmr.data.fates import DEAD, FORMS
from bayes_cmr.data.periods import resolve_timing
from bayes_cmr.design.param import External, Param, Spec, probability
from bayes_cmr.errors import DataError, SpecError
from bayes_cmr.families import FAMILIES
from bayes_cmr.hmm.compiled import CompiledModel, compile_model

_KINDS = {kind.__name__: kind for kind in (Histories, MArray, Broods, Fates)}
#: An option such as `full_age` sets the length of arrays.
_LARGEST_OPTION = 1_000_000


def _plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, bool | int | float | str) else str(value)


class Encoder:
    """Describes models, and collects their `arrays` under the names that the descriptions use."""

    def __init__(self) -> None:
        self.arrays: dict[str, Array] = {}

    def _array(self, values: Any) -> dict[str, Any]:
        name, values = f"array{len(self.arrays)}", np.asarray(values)
        self.arrays[name] = values.ravel()
        return {"array": name, "shape": values.shape}

    def _column(self, values: Any) -> dict[str, Any]:
        if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iufb":
            return self._array(values)
        if values.dtype.kind == "M":
            return {"dates": self._column(pd.Series(values).astype(str))}
        if isinstance(values.dtype, pd.CategoricalDtype):
            factor = pd.Categorical(values)
            codes, levels, order = (
                factor.codes,
                factor.categories,
                {"ordered": bool(factor.ordered)},
            )
        else:
            (codes, levels), order = pd.factorize(np.asarray(values, dtype=object).ravel()), {}
        return {
            "levels": list(map(_plain, levels)),
            **order,
            **self._array(codes.reshape(values.shape)),
        }

    def _frame(self, frame: pd.DataFrame) -> dict[str, Any]:
        if frame.index.nlevels > 1:
            levels = frame.index.to_frame(index=False, name=range(frame.index.nlevels))
            names = [name and str(name) for name in frame.index.names]
            plain = self._frame(frame.reset_index(drop=True))
            return plain | {"levels": self._frame(levels), "level_names": names}
        return {
            "index": self._column(frame.index),
            "index_name": frame.index.name and str(frame.index.name),
            "columns": [[str(name), self._column(column)] for name, column in frame.items()],
            "simulated": bool(frame.attrs.get("simulated", False)),
        }

    def _data(self, data: Any) -> dict[str, Any]:
        if isinstance(data, pd.DataFrame):
            return {"kind": "table", **self._frame(data)}
        return {
            "kind": type(data).__name__,
            **{name: self._array(getattr(data, name)) for name in ("codes", "counts", "lost")},
            "occasions": list(map(_plain, data.occasions)),
            "intervals": data.intervals,
            "covariates": self._frame(data.covariates),
            "varying": {name: self._column(values) for name, values in data.varying.items()},
            "ids": None if data.ids is None else self._column(data.ids),
            "states": getattr(data, "states", None),
            "simulated": bool(data.simulated),
            "form": getattr(data, "form", None),
            "periods": getattr(data, "periods", ()),
            "period_labels": list(map(_plain, getattr(data, "period_labels", ()))),
        }

    def _prior(self, prior: Any) -> Any:
        if prior is None or isinstance(prior, Mapping):
            return prior and {"terms": {str(term): self._prior(x) for term, x in prior.items()}}
        description = describe_distribution(prior)
        if description is None:
            raise SpecError(
                f"A file cannot describe the prior {distribution_text(prior)}. Use a plain one "
                "with numbers for arguments, or keep the draws with .idata.to_netcdf(path)."
            )
        return {"name": description[0], "arguments": [x.tolist() for x in description[1]]}

    def _spec(self, spec: Spec) -> Any:
        if isinstance(spec, Param):
            return {"formula": spec.formula, **spec.keywords(), "prior": self._prior(spec.prior)}
        return {"external": spec.ndim} if isinstance(spec, External) else spec

    def model(self, compiled: CompiledModel) -> dict[str, Any]:
        own, family = compiled.specification, compiled.family
        if family.name not in FAMILIES:
            raise SpecError(f"A file could not be opened until {family.name} is in FAMILIES.")
        covariates = own.time_covariates
        formulas = [spec.formula for spec in own.parameters.values() if isinstance(spec, Param)]
        pinned = any(isinstance(text, Pinned) for text in [*formulas, *own.options.values()])
        return {
            "language": 1 if pinned else 2,
            "family": family.name,
            "data": self._data(own.data),
            "parameters": {name: self._spec(spec) for name, spec in own.parameters.items()},
            "time_covariates": None if covariates is None else self._frame(covariates),
            "options": own.options,
            "terms": {name: x.design.labels for name, x in compiled.submodels.items()},
        }


def require(consistent: Any, fault: str) -> None:
    """Refuse a file whose contents contradict each other."""
    if not consistent:
        raise DataError(fault)


def _within(values: Array, low: int, high: int) -> bool:
    return values.dtype.kind in "iu" and bool(((values >= low) & (values <= high)).all())


def _check_records(kind: type, codes: Array, fields: dict[str, Any]) -> None:
    """The containers trust their readers, and the kernels trust the containers."""
    require(codes.ndim == 2, "its histories are not a table")
    n_rows, n_occasions = codes.shape
    limits.check(n_occasions, limits.OCCASIONS, "occasions", "")
    n_states = len(fields.get("states", "1"))
    limits.check(n_states, limits.STATES, "states", "")
    highest = {Broods: limits.BROOD_SIZE, Fates: DEAD}.get(kind, n_states)
    require(_within(codes, -1, highest), "its histories hold a code out of range")
    require(_within(fields["counts"], 0, limits.ANIMALS), "its counts are out of range")
    require(fields["lost"].dtype == bool, "its losses on capture are not true or false")
    shapes = [np.shape(fields[x]) for x in ("counts", "lost", "ids") if fields[x] is not None]
    shapes.append(fields["covariates"].index.shape)
    require(set(shapes) == {(n_rows,)}, "its columns differ in length")
    fitting = all(np.shape(values) == codes.shape for values in fields["varying"].values())
    require(fitting, "a covariate that changes with time has the wrong shape")
    if kind is MArray:  # a release, and its recapture if it has one
        captures = (codes > 0).sum(axis=1)
        require((captures == 1 + fields["lost"]).all(), "its m-array holds other histories")


class Decoder:
    """Builds models again from their descriptions, which it does not trust."""

    def __init__(self, arrays: Mapping[str, Any]) -> None:
        self._arrays = arrays

    def _column(self, entry: dict[str, Any]) -> Any:
        if "dates" in entry:
            return pd.to_datetime(self._column(entry["dates"]))
        values = np.asarray(self._arrays[entry["array"]]).reshape(entry["shape"])
        require(values.dtype.kind in "iufb", "an array does not hold numbers")
        if "levels" in entry:
            require(_within(values, -1, len(entry["levels"]) - 1), "a level is out of range")
        if "ordered" in entry:
            return pd.Categorical.from_codes(values, entry["levels"], ordered=entry["ordered"])
        return (
            np.array([*entry["levels"], np.nan], dtype=object)[values]
            if "levels" in entry
            else values
        )

    def _frame(self, entry: dict[str, Any]) -> pd.DataFrame:
        index = pd.Index(self._column(entry["index"]), name=entry["index_name"])
        frame = pd.DataFrame({name: self._column(x) for name, x in entry["columns"]}, index=index)
        if "levels" in entry:
            frame.index = pd.MultiIndex.from_frame(
                self._frame(entry["levels"]), names=entry["level_names"]
            )
        if entry["simulated"]:
            frame.attrs["simulated"] = True
        return frame

    def _data(self, entry: dict[str, Any]) -> Any:
        if entry["kind"] == "table":
            return self._frame(entry)
        kind, codes = _KINDS[entry["kind"]], self._column(entry["codes"])
        fields = dict(
            counts=self._column(entry["counts"]),
            lost=self._column(entry["lost"]),
            covariates=self._frame(entry["covariates"]),
            occasions=entry["occasions"],
            intervals=entry["intervals"],
            varying={name: self._column(x) for name, x in entry["varying"].items()},
            ids=entry["ids"] and self._column(entry["ids"]),
            simulated=entry["simulated"],
            **({"states": tuple(entry["states"])} if entry["states"] else {}),
        )
        if kind is Fates:
            require(entry["form"] in FORMS, "the form of its fates is unknown")
            fields["form"] = entry["form"]
        if periods := entry.get("periods"):
            timing = resolve_timing(
                codes.shape[1], entry["period_labels"], entry["intervals"], periods
            )
            fields |= timing | {"occasions": entry["occasions"]}
        _check_records(kind, codes, fields)
        return kind.from_codes(codes, **fields)

    def _prior(self, entry: Any) -> Any:
        if not entry or "terms" in entry:
            return entry and {term: self._prior(x) for term, x in entry["terms"].items()}
        arguments = [np.array(x, float) for x in entry["arguments"]]
        sound = all(x.ndim <= 1 and not np.isnan(x).any() for x in arguments)
        require(sound, "the arguments of a prior are not numbers")
        prior = described_distribution(entry["name"], arguments)
        described = describe_distribution(prior)
        require(described and len(described[1]) == len(arguments), "a prior lacks arguments")
        return prior

    def _spec(self, name: str, entry: Any) -> Spec:
        if not isinstance(entry, dict):
            return probability(entry, name, rate=True)  # its family has the last word
        if "external" in entry:
            require(entry["external"] in (0, 1), f"{name} is neither a scalar nor a vector")
            return External(entry["external"])
        return Param(**entry | {"prior": self._prior(entry["prior"])})

    def model(self, entry: dict[str, Any]) -> CompiledModel:
        numbers = [x for x in entry["options"].values() if isinstance(x, int)]
        require(all(abs(x) <= _LARGEST_OPTION for x in numbers), "an option is out of range")
        parameters = {name: self._spec(name, x) for name, x in entry["parameters"].items()}
        covariates = entry["time_covariates"] and self._frame(entry["time_covariates"])
        family, data = FAMILIES[entry["family"]], self._data(entry["data"])
        return compile_model(family, data, parameters | entry["options"], covariates)
