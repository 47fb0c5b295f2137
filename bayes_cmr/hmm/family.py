"""The record that holds all that differs between families. See docs/architecture.md."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_cmr.arrays import Array
from bayes_cmr.data import Fates, Histories, MArray
from bayes_cmr.data.histories import refuse_periods
from bayes_cmr.design.param import External, Param, Spec, as_spec
from bayes_cmr.design.values import Quantity
from bayes_cmr.errors import DataError, SpecError, listing, suggest
from bayes_cmr.hmm.advice import Checklist
from bayes_cmr.hmm.assembly import Assembly
from bayes_cmr.hmm.census import Population
from bayes_cmr.hmm.layout import Layout
from bayes_cmr.hmm.mixture import by_class, is_wanted, n_classes
from bayes_cmr.hmm.plan import Plan
from bayes_cmr.hmm.specification import Specification
from bayes_cmr.hmm.steps import Process

#: The default of an option that the user must give.
REQUIRED: Any = Ellipsis


@dataclass(frozen=True)
class Parameter:
    """A probability, or a rate, that takes a formula."""

    #: What plots call it.
    label: str
    #: With None, it is no part of the model unless the user gives it.
    default: str | float | None = "~ 1"
    #: The variable along which a list, or a PyTensor vector, of its values runs.
    axis: str = "time"
    #: Whether it is no probability but a rate, which has a log link and may be above 1.
    rate: bool = False
    #: The parameter in whose place it stands, if the user gives it.
    replaces: str | None = None


def _plain(value: Any) -> Any:
    """NumPy's numbers as Python's, which a file can hold."""
    return value.item() if isinstance(value, np.generic) else value


def names_in(value: Any) -> list[str]:
    """An argument that is one name, several, or None."""
    return [] if value is None else [str(x) for x in ([value] if np.isscalar(value) else value)]


@dataclass(frozen=True)
class Option:
    """A factory's argument that is not a parameter."""

    default: Any = REQUIRED
    #: From what the user gave to plain numbers, texts or lists. It may refuse.
    convert: Callable[[Any], Any] = _plain
    #: Whether it changes only what is reported, so that a study's truth must follow it.
    reporting: bool = False
    #: Whether a list is one value, and so no choice for `model_set`.
    is_list: bool = False


def given_first_capture(layout: Layout) -> str:
    if isinstance(layout.data, MArray):
        return "the releases of an m-array"
    return f"histories {'and states ' if layout.coded.max() > 1 else ''}given their first capture"


def releases(assembly: Assembly) -> int:
    """The number of releases before the last occasion."""
    data = assembly.layout.data
    if isinstance(data, MArray):
        return data.n_releases
    removed = data.lost & (data.codes[:, -1] <= 0)
    return int(data.counts @ ((data.codes[:, :-1] > 0).sum(axis=1) - removed))


def individuals(assembly: Assembly) -> int:
    """The number of animals, or of broods."""
    return int(assembly.layout.data.counts.sum())


def captures(assembly: Assembly) -> int:
    """The number of captures, on all occasions."""
    data = assembly.layout.data
    return int(data.counts @ (data.codes > 0).sum(axis=1))


def doubt_recaptures(assembly: Assembly) -> str:
    if ((assembly.layout.data.codes > 0).sum(axis=1) > 1).any():
        return ""
    return (
        "No animal was caught again, so these data cannot tell survival from detection, and "
        "the estimates mean nothing. Check that the marks and occasions were read rightly."
    )


@dataclass(frozen=True, kw_only=True)
class Family:
    """A kind of model. Its fields hold named functions, and no lambdas, so that it pickles."""

    name: str
    parameters: Mapping[str, Parameter]
    #: From the data as they are laid out, to the hidden Markov chain.
    process: Callable[[Specification, Layout], Process]
    #: Arguments of `simulate` for a small study that can estimate the default model.
    example: Mapping[str, Any]

    #: For a methods section: what "We fitted ..." goes on with.
    description: str = "a hidden Markov model"
    options: Mapping[str, Option] = field(default_factory=dict)
    #: Whether its formulas may name `mixture`. It then has the parameter `pi` and option `classes`.
    mixtures: bool = True
    #: If its options say what its parameters are: from the factory's arguments to those.
    parameters_of: Callable[[Mapping[str, Any]], Mapping[str, Parameter]] | None = None
    #: The kinds of data that it takes; and the function that checks them and lays them out.
    takes: tuple[type, ...] = (Histories,)
    layout: Callable[[Specification], Layout] = Layout
    #: What the factory says, if anything, of data from which the model can learn little.
    doubt: Callable[[Assembly], str] = doubt_recaptures
    #: What users call a state, if not by its name. One called None is never occupied.
    state_names: Mapping[Hashable, str | None] = field(default_factory=dict)
    #: What a row of the data is, as in (1 | animal): one of `design.param.INDIVIDUAL`.
    individual: str = "animal"
    #: In words, what the likelihood is the probability of. Only equal ones can be compared.
    likelihood_of: Callable[[Layout], str] = given_first_capture
    #: For AICc.
    sample_size: Callable[[Assembly], int] = releases
    #: With this, histories are conditional on being seen at all, and abundance is reported.
    population: Population | None = None

    #: Functions of the parameters that are worth reporting, and what plots call them.
    derive: Callable[[Assembly], list[Quantity]] | None = None
    derived_labels: Mapping[str, str] = field(default_factory=dict)
    #: In words, whatever makes a quantity differ from its namesake in another model.
    meaning: Callable[[Assembly, str], str] | None = None
    #: A quantity's value in those cells where the options settle it, and NaN in the others.
    implied: Callable[[Mapping[str, Any], str, pd.DataFrame], Array] | None = None
    #: Sentences on the classic traps that a model falls into, given the names that are confounded.
    traps: Callable[[Assembly, Sequence[str]], list[str]] | None = None
    checklist: Checklist = field(default_factory=Checklist)

    #: The arguments of `simulate` that give a study's size; and its data, before any recapture.
    sizes: tuple[str, ...] = ("releases",)
    planned: Callable[[Plan], Any] = Plan.histories

    def __post_init__(self) -> None:
        if self.mixtures:
            pi = Parameter("Share in the class", axis="mixture")
            object.__setattr__(self, "parameters", {**self.parameters, "pi": pi})
            object.__setattr__(self, "options", {**self.options, "classes": Option(2, n_classes)})

    def given(self, arguments: Mapping[str, Any]) -> Self:
        """The family with the parameters that these arguments call for."""
        if lacking := [
            k for k, x in self.options.items() if arguments.get(k, x.default) is REQUIRED
        ]:
            raise SpecError(f"{self.name} needs {listing(lacking)}.")
        own = self.parameters_of
        return replace(self, parameters=own(arguments)) if own else self

    @property
    def labels(self) -> dict[str, str]:
        """What plots call each quantity."""
        return {name: x.label for name, x in self.parameters.items()} | dict(self.derived_labels)

    def require_known(self, names: Iterable[str]) -> None:
        known = [*self.parameters, *self.options]
        for name in set(names) - set(known):
            raise SpecError(f"{self.name} has no argument {name!r}. {suggest(name, known)}")

    def in_use(self, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """What is given for each parameter of the model, or else its default."""
        values = {
            name: value
            for name, own in self.parameters.items()
            if (value := arguments.get(name, own.default)) is not None or own.default is not None
        }
        for name in list(values):
            old = self.parameters[name].replaces
            if old and values.pop(old, None) != self.parameters[old].default:
                others = [x for x, own in self.parameters.items() if own.replaces == old]
                raise SpecError(f"Give only one of {listing([old, *others])}.")
        return values

    def _require_kind(self, data: Any) -> None:
        if not isinstance(data, self.takes):
            wanted = " or ".join(kind.__name__ for kind in self.takes)
            read = "Read the data with read_histories, read_captures, read_marray or read_broods."
            read = "Read the data with read_fates or read_nests." if Fates in self.takes else read
            advice = {
                Fates: "Fates are for recovery, live_dead or known_fate.",
                Histories: f"Histories of live captures are for cjs and its like. {read}",
            }.get(type(data), read)
            raise DataError(f"This model takes {wanted}, not {type(data).__name__}. {advice}")
        if not (self.population and self.population.caught):
            refuse_periods(data, self.name)

    def specify(
        self, data: Any, arguments: Mapping[str, Any], time_covariates: Any
    ) -> Specification:
        """Check a factory's arguments, and fill in their defaults."""
        self.require_known(arguments)
        self._require_kind(data)
        rates = [name for name, own in self.parameters.items() if own.rate]
        parameters = {x: as_spec(x, own, x in rates) for x, own in self.in_use(arguments).items()}
        formulas = {name: self._formula(name, spec) for name, spec in parameters.items()}
        options = {x: own.convert(arguments.get(x, own.default)) for x, own in self.options.items()}
        classes = 0
        if self.mixtures and is_wanted(formulas, data, time_covariates):
            classes = options["classes"]
            formulas["pi"] = by_class(formulas["pi"], classes)
        elif self.mixtures:
            del parameters["pi"], formulas["pi"], options["classes"]
        # The user may go on to change a table.
        data, time_covariates = (
            x.copy() if isinstance(x, pd.DataFrame) else x for x in (data, time_covariates)
        )
        return Specification(data, parameters, time_covariates, options, formulas, rates, classes)

    def _formula(self, name: str, spec: Spec) -> Param | float:
        if isinstance(spec, External):  # a coefficient for each of its values
            return Param(f"~ 0 + C({self.parameters[name].axis})" if spec.ndim else "~ 1")
        return spec
