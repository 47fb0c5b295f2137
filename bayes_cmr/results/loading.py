"""`load`: from a saved file back to a result, trusting nothing in it."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from bayes_cmr.errors import DataError, FitWarning, kept_warnings, warn
from bayes_cmr.hmm.compiled import CompiledModel
from bayes_cmr.inference.maximum import Maximum
from bayes_cmr.inference.options import overdispersion
from bayes_cmr.inference.surface import Surface
from bayes_cmr.results import format_1
from bayes_cmr.results.encoding import Decoder, require
from bayes_cmr.results.fit import Fit
from bayes_cmr.results.mle import MLE
from bayes_cmr.results.result import DEFERRED
from bayes_cmr.results.storage import GROUP, Refused, read_tree


def _compiled(entry: dict[str, Any], decoder: Decoder) -> CompiledModel:
    require(entry["language"] in (1, 2), "the language of its formulas is unknown")
    if entry["language"] == 1:
        compiled = format_1.as_fitted(entry, decoder.model)
    else:
        with kept_warnings():  # they were given when the model was made
            compiled = decoder.model(entry)
    labels = {name: submodel.design.labels for name, submodel in compiled.submodels.items()}
    require(labels == entry["terms"], "its coefficients are not those of its formulas")
    return compiled


def _maximum(model: Any, parts: dict[str, CompiledModel], saved: Any) -> MLE:
    ((prefix, compiled),), theta = parts.items(), saved["theta"].to_numpy()
    require(theta.shape == Surface(compiled).centre.shape, "its coefficients have the wrong length")
    require(theta.dtype == float and np.isfinite(theta).all(), "its coefficients are not numbers")
    if compiled.abundance:
        compiled.abundance.check_strata()
    c_hat, converged = overdispersion(saved.attrs.get("c_hat", 1)), saved.attrs.get("converged", 1)
    maximum = Maximum(compiled, theta, c_hat, bool(converged))
    result, loglik = MLE(model, prefix, maximum), float(saved.attrs["loglik"])
    if not np.isclose(result.loglik, loglik, rtol=1e-7, atol=1e-4):
        warn(
            f"This fit was saved with a log-likelihood of {loglik:.4f}, but its coefficients give "
            f"{result.loglik:.4f}. Do not rely on it: fit the model again.",
            FitWarning,
        )
    return result


def _check_draws(prefix: str, compiled: CompiledModel, posterior: Any) -> None:
    run = posterior.sizes["chain"], posterior.sizes["draw"]
    require(min(run) > 0, "it has no draws")
    widths = {f"{name}_coef": len(x.design.labels) for name, x in compiled.submodels.items()}
    for name, width in widths.items():
        if width:
            draws = posterior[prefix + name].transpose("chain", "draw", ...).to_numpy()
            require(draws.shape == (*run, width), f"the draws of {name} have the wrong shape")
            require(np.isfinite(draws).all(), f"the draws of {name} are not numbers")
    for quantity in compiled.abundance.quantities if compiled.abundance else ():
        if (name := prefix + quantity.name) in posterior:
            whole = posterior[name].size == run[0] * run[1] * len(quantity.rows)
            require(whole, f"the draws of {name} have the wrong shape")


def _result(tree: Any) -> Fit | MLE:
    own, rest = tree[GROUP], tree.drop_nodes(GROUP)
    rest.attrs.pop("bayes_cmr_format_version", None)
    description = json.loads(own["description"].to_numpy().tobytes())
    if own.attrs["format_version"] == 1:
        theta = rest["mle"]["theta"].to_numpy() if description["result"] == "MLE" else None
        description = format_1.upgraded(description, theta)
    parts = {
        prefix: _compiled(entry, Decoder(own)) for prefix, entry in description["parts"].items()
    }
    require(len(parts) == 1 if description["whole"] else parts, "its models are not all there")
    model = DEFERRED if description["whole"] else None
    if description["result"] == "MLE":
        return _maximum(model, parts, rest["mle"])
    for prefix, compiled in parts.items():
        _check_draws(prefix, compiled, rest["posterior"])
    return Fit.of_parts(model, parts, rest)


def load(path: str | os.PathLike[str]) -> Fit | MLE:
    """Open a result that ``.save`` wrote, with its data and model. No code in the file is run.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Fit or MLE

    Raises
    ------
    DataError
        If the file is damaged, of another kind, or from a newer release.

    Warns
    -----
    FitWarning
        If a formula would be read otherwise today. The result is as it was fitted.
    """
    path = Path(path).expanduser()
    content = path.read_bytes()
    try:
        return _result(read_tree(path, content))
    except Refused as refusal:
        raise DataError(*refusal.args) from None
    except Warning:  # one that the user has turned into an error
        raise
    except Exception as error:  # the libraries have no one error for contents that are unsound
        reason = str(error).strip().rstrip(".")
        raise DataError(f"{path} is damaged, or was altered: {reason}. Restore a copy.") from error
