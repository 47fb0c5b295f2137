"""What a user asks for: data, and a formula or a value for each parameter."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from bayes_cmr.design.param import External, Param, Spec, variables_of
from bayes_cmr.hmm.grouped import Grouped, grouped_covariates


@dataclass(frozen=True)
class Specification:
    """All that is saved of a model, beside the name of its family."""

    data: Any
    parameters: Mapping[str, Spec]
    time_covariates: pd.DataFrame | None
    options: Mapping[str, Any]
    #: The `parameters`, with a formula in place of each variable of the user's own PyMC model.
    formulas: Mapping[str, Param | float]
    #: The parameters that are rates, and so may be above 1.
    rates: Collection[str] = ()
    #: The number of hidden classes; or 0, if no formula names `mixture`.
    classes: int = 0

    @property
    def arguments(self) -> dict[str, Any]:
        """What the factory would be given to make it again."""
        return {**self.parameters, **self.options}

    @property
    def variables(self) -> list[str]:
        """The names that any formula uses."""
        names = [x for own in self.formulas.values() for x in variables_of(own)]
        if self.grouped and set(names) & set(self.grouped.names):
            names += ["time", *self.grouped.keys]
        return list(dict.fromkeys(names))

    @cached_property
    def grouped(self) -> Grouped | None:
        """The `time_covariates`, if they are indexed by more than the occasion."""
        return grouped_covariates(self.time_covariates, self.data)

    @property
    def external(self) -> list[str]:
        """The parameters that are variables of the user's own PyMC model."""
        return [name for name, spec in self.parameters.items() if isinstance(spec, External)]
