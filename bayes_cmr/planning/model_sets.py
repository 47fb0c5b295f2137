"""Every combination of some formulas, as a dict of models."""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

from bayes_cmr import limits
from bayes_cmr.design.param import Param
from bayes_cmr.errors import SpecError, kept_warnings, warn
from bayes_cmr.planning.simulation import family_named
from bayes_cmr.text import short

_MOST_MODELS = 1_000


def _label(choice: Any) -> str:
    """As in MARK, a constant is a dot."""
    if isinstance(choice, Param):
        own = {
            "fixed": choice.fix,
            choice.link: choice.link != "logit",
            "own prior": choice.prior is not None,
        }
        return ", ".join([_label(choice.formula), *(word for word, has in own.items() if has)])
    if isinstance(choice, str):
        text = " ".join(choice.strip().removeprefix("~").split())
        return "." if text == "1" else text
    return "none" if choice is None else short(choice)


def _choices(name: str, given: Any) -> dict[str, Any]:
    if not len(given):
        raise SpecError(f"{name} has no choices. Give it at least one, or leave it out.")
    if isinstance(given, Mapping):
        return {f"{name}({label})": choice for label, choice in given.items()}
    choices = {f"{name}({_label(choice)})": choice for choice in given}
    if len(choices) < len(given):
        raise SpecError(
            f"Two choices for {name} would have the same name. Drop one, or name them in a dict, "
            f'as in {name}={{"first": ..., "second": ...}}.'
        )
    return choices


def model_set(factory: Callable[..., Any], data: Any, /, **arguments: Any) -> dict[str, Any]:
    """A model for every combination of the choices, ready for `fit_all`.

    Parameters
    ----------
    factory : function
        Such as `cjs`.
    data
    **arguments
        The factory's. A list is a set of choices, and so is a dict that names a parameter's. Any
        other value holds for all the models, as do options that are lists by nature, such as `by`.

    Returns
    -------
    dict
        From a name such as ``"phi(sex) p(.)"`` to its model.

    Examples
    --------
    >>> import bayes_cmr as cmr
    >>> terns = cmr.datasets.roseate_terns_1990()
    >>> list(cmr.model_set(cmr.prebreeding, terns, phi=["~ 1", "~ cohort"], p=["~ 1", "~ trend"]))
    ['phi(.) p(.)', 'phi(.) p(trend)', 'phi(cohort) p(.)', 'phi(cohort) p(trend)']
    """
    if not callable(factory):
        raise SpecError(f"model_set takes a factory first, such as cmr.cjs, not {factory!r:.60}.")
    options, choices = family_named(factory).options, {}
    for name, given in arguments.items():
        is_option = name in options or name == "time_covariates"
        is_set = isinstance(given, list | tuple | range) or (
            isinstance(given, Mapping) and not is_option
        )
        if is_set and not (name in options and options[name].is_list):
            choices[name] = _choices(name, given)
    if not choices:
        raise SpecError('Give at least one list of choices, as in phi=["~ 1", "~ time"].')
    size = math.prod(map(len, choices.values()))
    limits.check(size, _MOST_MODELS, "models", "Give fewer choices.", SpecError)
    models = {}
    with kept_warnings() as warnings:
        for combination in itertools.product(*(own.items() for own in choices.values())):
            labels, values = zip(*combination, strict=True)
            try:
                own = arguments | dict(zip(choices, values, strict=True))
                models[" ".join(labels)] = factory(data, **own)
            except ValueError as error:
                error.add_note(f"This happened in the model {' '.join(labels)!r}.")
                raise
    for message, category in dict.fromkeys(warnings):  # most are of the data, and so the same
        warn(message, category)
    return models
