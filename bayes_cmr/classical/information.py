"""AICc, Akaike weights and model averaging, from numbers as a paper prints them."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bayes_cmr.arrays import Array
from bayes_cmr.classical.inputs import number, numbers, same_labels
from bayes_cmr.errors import DataError, SpecError, listing


def aicc(loglik: float, n_params: int, n: float, *, c_hat: float = 1.0) -> float:
    """Akaike's information criterion for small samples, or QAICc when `c_hat` is given.

    ``-2 loglik / c_hat + 2 k + 2 k (k + 1) / (n - k - 1)``, for ``k`` parameters.

    Parameters
    ----------
    loglik : float
        The maximised log-likelihood, not -2 times it.
    n_params : int
        The number of estimable parameters. None is added for `c_hat`: add one yourself to count it.
    n : float
        The sample size.
    c_hat : float
        The overdispersion, as from `goodness_of_fit`. At least 1.

    Returns
    -------
    float
        Infinite when ``n <= n_params + 1``: the sample cannot support the model.

    Examples
    --------
    >>> round(aicc(-447.42, 3, 19), 2)
    902.44
    """
    loglik, n = number(loglik, "loglik"), number(n, "n", low=0)
    k = number(n_params, "n_params", low=0, whole=True)
    c_hat = number(c_hat, "c_hat", low=1, remedy="Use 1 when its estimate is below 1.")
    if n <= k + 1:
        return np.inf
    return -2 * loglik / c_hat + 2 * k + 2 * k * (k + 1) / (n - k - 1)


def shared_c_hat(results: Iterable[Any], c_hat: float) -> float:
    """The one that the caller gave; or else that with which all these MLEs were made."""
    own = sorted({getattr(result, "c_hat", 1.0) for result in results})
    if c_hat == 1 and len(own) > 1:
        raise SpecError(
            f"These results have different c_hat ({listing(f'{x:g}' for x in own)}). Give all that "
            "of the most general model, in mle or here."
        )
    return own[0] if c_hat == 1 else c_hat


def akaike_weights(values: ArrayLike) -> Array:
    """The weight of each model, from its AICc or its difference from the best.

    Parameters
    ----------
    values : array_like, shape (models,)
        A model whose value is infinite gets no weight.

    Returns
    -------
    ndarray, shape (models,)

    Examples
    --------
    >>> akaike_weights([0.00, 1.22, 1.48, 6.99]).round(3)
    array([0.488, 0.265, 0.233, 0.015])
    """
    scores = numbers(values, "values", infinite=True)
    if scores.ndim != 1 or not np.isfinite(scores.min(initial=np.inf)):
        raise DataError(
            "Weights need one AICc for each model, and a finite lowest one. AICc is infinite "
            "when the sample is too small for the parameters: add a simpler model."
        )
    weights = np.exp(-(scores - scores.min()) / 2)
    return weights / weights.sum()


def model_average(estimates: ArrayLike, ses: ArrayLike, weights: ArrayLike) -> tuple[Array, Array]:
    """Average estimates over models, with SEs that include the doubt about the model.

    The unconditional SE is ``sqrt(sum(w * (se**2 + (estimate - average)**2)))``.

    Parameters
    ----------
    estimates, ses : array_like, shape (models, ...)
        A NaN makes the result NaN, unless its model has no weight.
    weights : array_like, shape (models,)
        Rescaled to sum to 1, so that rounded weights serve. If this and `estimates` are pandas
        objects, they must list the models in the same order.

    Returns
    -------
    estimate, se : ndarray, shape (...)

    Examples
    --------
    >>> estimate, se = model_average([0.86, 0.91, 0.90], [0.05, 0.03, 0.03], [0.49, 0.27, 0.23])
    >>> print(f"{estimate:.2f} {se:.2f}")
    0.88 0.05
    """
    same_labels(estimates=estimates, ses=ses, weights=weights)
    values = numbers(estimates, "estimates", missing=True)
    errors = numbers(ses, "ses", low=0, missing=True, infinite=True)
    share = numbers(weights, "weights", low=0)
    if share.ndim != 1 or values.shape != errors.shape or values.shape[:1] != share.shape:
        raise DataError(
            f"Estimates {values.shape} and SEs {errors.shape} need the same shape, with a row for "
            f"each of the weights {share.shape}."
        )
    used = share > 0
    if not used.any():
        raise DataError("All the weights are 0. Compute them with akaike_weights.")
    values, errors, share = values[used], errors[used], share[used] / share.sum()
    mean = np.tensordot(share, values, axes=1)[()]
    return mean, np.sqrt(np.tensordot(share, errors**2 + (values - mean) ** 2, axes=1))
