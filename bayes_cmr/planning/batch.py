"""Fitting a set of models side by side."""

from collections.abc import Mapping
from concurrent.futures import Executor
from functools import partial
from typing import Any

from bayes_cmr.backend.models import part_of, parts_of
from bayes_cmr.backend.through_pymc import add_own_deterministics
from bayes_cmr.errors import SpecError, warn
from bayes_cmr.hmm.compiled import CompiledModel
from bayes_cmr.inference.maximum import Maximum, maximise
from bayes_cmr.inference.options import check_size, checked, overdispersion, resolve_seed
from bayes_cmr.planning import parallel
from bayes_cmr.results.fit import Fit
from bayes_cmr.results.fitting import fit, fit_part, quick_part
from bayes_cmr.results.mle import MLE


def check_method(method: str, options: Mapping[str, Any]) -> None:
    """Refuse an unknown way of fitting, or options that it would ignore or cannot take."""
    if method not in ("fit", "mle"):
        raise SpecError(f'method must be "fit" or "mle", not {method!r}.')
    if method == "mle" and options:
        raise SpecError(f'{next(iter(options))} is an option of method="fit", and not of "mle".')
    checked(options)


def _fit_one(method: str, options: dict[str, Any], task: tuple[Any, str]) -> Any:
    model, prefix = task
    if method == "mle":
        maximum = maximise(model)
        return maximum.theta, maximum.converged
    if isinstance(model, CompiledModel):
        return fit_part(model, prefix, **options).idata
    import cloudpickle

    return fit(cloudpickle.loads(model), **options).idata


def fit_all(
    models: Mapping[Any, Any],
    method: str = "fit",
    *,
    seed: int | None = None,
    executor: Executor | None = None,
    progressbar: bool = True,
    **options: Any,
) -> dict[Any, Any]:
    """Fit several models at once, ready for `compare` and `average`.

    Parameters
    ----------
    models : dict
        From a name to a model.
    method : {"fit", "mle"}
    seed : int, optional
        Each result is the one that ``fit(model, seed=seed)`` gives.
    executor : concurrent.futures.Executor, optional
        By default, a process for each core.
    progressbar : bool
    **options
        For `fit`, such as `draws`; or `c_hat`, for `mle`.

    Returns
    -------
    dict
        From each name to its `Fit` or `MLE`.
    """
    import cloudpickle

    if not isinstance(models, Mapping):
        raise SpecError('Pass a dict of models by name, like {"constant": a, "time": b}.')
    c_hat = overdispersion(options.pop("c_hat", 1) if method == "mle" else 1)
    check_method(method, options)
    options = {"cores": 1, **options, "seed": resolve_seed(seed), "progressbar": False}
    tasks: list[tuple[Any, str]] = []
    for model in models.values():
        parts = parts_of(model)
        if method == "fit":
            check_size(parts.values(), checked(options))
        compiled = part_of(model, "mle") if method == "mle" else quick_part(model)
        tasks.append((compiled or cloudpickle.dumps(model), next(iter(parts))))
    task = partial(_fit_one, method, options)
    outcomes = dict(parallel.run(task, tasks, executor, progressbar, "Models"))
    results: dict[Any, Any] = {}
    for k, (name, model) in enumerate(models.items()):
        outcome = outcomes[k]
        if outcome.error is not None:
            outcome.error.add_note(f"This happened in the model {name!r}.")
            raise outcome.error
        for message, category in outcome.warnings:
            warn(f"{name}: {message}", category)
        sent, prefix = tasks[k]
        if method == "mle":
            theta, converged = outcome.value
            results[name] = MLE(model, prefix, Maximum(sent, theta, c_hat, converged))
            continue
        if isinstance(sent, CompiledModel):
            add_own_deterministics(model, outcome.value, "posterior")
        results[name] = Fit(model, outcome.value)
    return results
