"""The PyMC distributions that users give as priors."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayes_cmr.arrays import Array
from bayes_cmr.design.priors import PriorTerm
from bayes_cmr.errors import SpecError

_LOCATION_AND_SCALE = ("Logistic", "Gumbel", "Laplace", "Cauchy", "HalfNormal")
_ARGUMENTS = {"Normal": ["mean", "SD"], "Exponential": ["mean"], "Gamma": ["shape", "scale"]}
_ARGUMENTS |= {"StudentT": ["df", "location", "scale"], "LogNormal": ["log mean", "log SD"]}


def is_distribution(value: Any) -> bool:
    return hasattr(value, "owner")


def check_priors(priors: Sequence[PriorTerm]) -> None:
    """Refuse a user's prior that is not a distribution of the right kind and size."""
    for prior in (x for x in priors if x.given):
        dist, where = prior.dist, f"The prior for {prior.given!r}"
        op = getattr(getattr(dist, "owner", None), "op", None)
        if getattr(op, "ndim_supp", None) != 0 or not dist.dtype.startswith("float"):
            raise SpecError(
                f"{where} must be a continuous univariate PyMC distribution made with .dist, such "
                f"as pm.Normal.dist(0, 1), and not {dist!r}."
            )
        if dist.name is not None:
            raise SpecError(f"{where} is a variable of a model. Make it with .dist.")
        if dist.type.shape not in ((), (1,), (prior.size,), (None,)):
            raise SpecError(f"{where} has shape {dist.type.shape}, not ({prior.size},).")


def distribution_text(dist: Any) -> str:
    """What PyTensor calls a distribution."""
    return str(dist.owner.op)


def describe_distribution(dist: Any) -> tuple[str, list[Array]] | None:
    """The PyMC name and the arguments of a plain distribution with constant arguments."""
    import pymc as pm
    from pymc.exceptions import NotConstantValueError
    from pymc.pytensorf import constant_fold

    op = dist.owner.op
    classes = {name: getattr(pm, name) for name in pm.distributions.continuous.__all__}
    name = next((x for x in classes if getattr(classes[x], "rv_type", None) is type(op)), None)
    if name is None or not hasattr(op, "dist_params"):
        return None
    try:
        return name, [np.asarray(x) for x in constant_fold(list(op.dist_params(dist.owner)))]
    except NotConstantValueError:
        return None


def distribution_in_words(dist: Any) -> str:
    """Its name and arguments. Those that could be taken for a rate or a variance are named."""
    if (description := describe_distribution(dist)) is None:
        return f"a distribution of the analyst's own ({distribution_text(dist)})"
    name, arguments = description
    values = ["/".join(f"{x:.4g}" for x in own.ravel()) for own in arguments]
    labels = _ARGUMENTS.get(name, ["location", "scale"] if name in _LOCATION_AND_SCALE else [])
    if len(labels) == len(values):
        values = [f"{label} {value}" for label, value in zip(labels, values, strict=True)]
    return f"{name}({', '.join(values)})"


def described_distribution(name: str, arguments: list[Array]) -> Any:
    """The inverse of `describe_distribution`."""
    import pymc as pm

    if name not in pm.distributions.continuous.__all__:
        raise SpecError(f"{name!r} is not a distribution that a prior may have.")
    # The arguments are the random variable's own, which the base class takes as they are.
    kind = getattr(pm, name)
    base: Any = super(kind, kind)
    return base.dist(arguments)


def draw_together(priors: list[PriorTerm], n: int, rng: np.random.Generator) -> dict[str, Array]:
    """(n, size) for each term. They are drawn together, as they may share a hyperparameter."""
    if not priors:
        return {}
    import pymc as pm
    from pymc.distributions.shape_utils import change_dist_size

    dists = [change_dist_size(prior.dist, (prior.size,)) for prior in priors]
    draws = pm.draw(dists, draws=n, random_seed=rng, mode="FAST_COMPILE")
    return {x.name: values.reshape(n, x.size) for x, values in zip(priors, draws, strict=True)}
