"""`Fit`: a posterior, and what can be asked of it."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from bayes_cmr.arrays import Array
from bayes_cmr.errors import FitWarning, SpecError, listing, warn
from bayes_cmr.inference import diagnostics, export
from bayes_cmr.inference.options import whole_number
from bayes_cmr.inference.result import DEFERRED, Prediction, Result
from bayes_cmr.inference.variables import Variables
from bayes_cmr.models import abundance
from bayes_cmr.models.bridge import axis, parts_of, sole_part
from bayes_cmr.models.part import Part

if TYPE_CHECKING:
    from bayes_cmr.checks.gof import GoodnessOfFit
    from bayes_cmr.checks.predictive import PredictiveScore


class Fit(Result):
    """A posterior, from `fit`, or from your own run of `pymc.sample`.

    Parameters
    ----------
    model : pymc.Model
        Made by a factory, or holding parts that were.
    idata : xarray.DataTree
        Its draws. It is not changed: `.idata` is a shallow copy, to which the abundances of a
        Jolly-Seber model are added.
    """

    _title = "Posterior"

    def __init__(self, model: Any, idata: Any) -> None:
        self._set_up(model, parts_of(model), idata)
        for prefix in self._parts:
            if differing := self._contradictions(prefix):
                warn(
                    "These draws appear to be of another model or other data: "
                    f"{listing(differing)} in idata disagrees. Sample this model itself.",
                    FitWarning,
                )

    def _contradictions(self, prefix: str) -> list[str]:
        """The variables of `idata` that the part's own data and first draw would not give."""
        part, beta = self._parts[prefix], self._betas[prefix][0, 0]
        first_draw = self.idata["posterior"].to_dataset().isel(chain=0, draw=0)
        pairs = {
            x.name: (first_draw[prefix + x.name], x.compute(beta))
            for component in part.components.values()
            for x in component.quantities
            if component.block.labels and prefix + x.name in first_draw
        }
        if f"{prefix}y" in self.idata.children.get("observed_data", ()):
            pairs["y"] = (
                self.idata["observed_data"][f"{prefix}y"],
                part.layout.coded[part.individuals],
            )
        return [
            prefix + name
            for name, (theirs, ours) in pairs.items()
            if theirs.size != ours.size
            or not np.allclose(np.ravel(theirs), ours.ravel(), atol=1e-5)
        ]

    @classmethod
    def _of(cls, model: Any, parts: Mapping[str, Part], idata: Any) -> Self:
        result = cls.__new__(cls)
        result._set_up(model, parts, idata)
        return result

    def _set_up(self, model: Any, parts: Mapping[str, Part], idata: Any) -> None:
        Result.__init__(self, model, parts)
        if "posterior" not in getattr(idata, "children", ()):
            raise SpecError("idata must be what pymc.sample returns, with a posterior group.")
        self.idata = idata.copy()
        self._scores: dict[tuple[str, str], Array] = {}
        #: For each part, (chains, draws, coefficients).
        self._betas = {prefix: self._coefficient_draws(prefix) for prefix in parts}
        for prefix, part in parts.items():
            if part.abundance and f"{prefix}N_super" not in self.idata["posterior"]:
                self._add_abundance(prefix, part.abundance)

    def _array(self, name: str) -> Array:
        variable = self.idata["posterior"][name].transpose("chain", "draw", ...)
        return np.asarray(variable).reshape(*variable.shape[:2], -1)

    def _coefficient_draws(self, prefix: str) -> Array:
        posterior = self.idata["posterior"]
        blocks = [np.zeros((posterior.sizes["chain"], posterior.sizes["draw"], 0))]
        for name, component in self._parts[prefix].components.items():
            labels, key = component.block.labels, f"{prefix}{name}_coef"
            if not labels:
                continue
            if key not in posterior or posterior[posterior[key].dims[-1]].values.tolist() != labels:
                raise SpecError(
                    f"The posterior lacks {key} with the terms of this model. Pass draws of the "
                    "same model, with its deterministic variables kept."
                )
            blocks.append(self._array(key))
        return np.concatenate(blocks, axis=-1)

    def _rng(self, purpose: int) -> np.random.Generator:
        """Random numbers that are the same whenever this fit is asked the same thing."""
        return np.random.default_rng([purpose, int(self.idata["posterior"].attrs.get("seed", 0))])

    def _flat(self, prefix: str) -> Array:
        betas = self._betas[prefix]
        return betas.reshape(betas.shape[0] * betas.shape[1], -1)

    def _add_abundance(self, prefix: str, own: abundance.Abundance) -> None:
        draws, posterior = (
            own.draw(self._flat(prefix), self._rng(0)),
            self.idata["posterior"].to_dataset(),
        )
        for quantity in own.quantities:
            coords = axis(quantity, prefix)
            shape = (*self._betas[prefix].shape[:2], *map(len, coords.values()))
            variable = (("chain", "draw", *coords), draws[quantity.name].reshape(shape))
            posterior = posterior.assign({prefix + quantity.name: variable}).assign_coords(coords)
        self.idata["posterior"] = posterior

    def _draws(self, prefix: str) -> Array:
        """(chains, draws, entries of the part's table)."""
        values = [
            self._array(prefix + x.name)
            if x.name in abundance.NAMES
            else x.compute(self._betas[prefix])
            for x in self._parts[prefix].quantities
        ]
        return self._estimability[prefix].table.with_products(np.concatenate(values, axis=-1))

    def _estimates(self, prefix: str) -> pd.DataFrame:
        own, frame = self._estimability[prefix], diagnostics.describe(self._draws(prefix))
        frame["note"] = np.select([own.table.fixed, own.confounded], ["fixed", "confounded"], "")
        frame.loc[own.table.fixed, ["se", "r_hat", "ess"]] = 0.0, np.nan, np.nan
        return frame

    def _coefficients(self, prefix: str) -> pd.DataFrame:
        note = np.where(self._estimability[prefix].moving_coefficients, "confounded", "")
        return diagnostics.describe(self._betas[prefix]).assign(note=note)

    def _predicted(self, prefix: str, prediction: Prediction) -> pd.DataFrame:
        (component, values, unseen), betas, rng = prediction, self._flat(prefix), self._rng(1)
        shift: Any = 0.0
        for effect, level in unseen:
            noise = rng.normal(size=(len(betas), level.max() + 1))[:, level] * (level >= 0)
            shift = shift + noise * betas[:, [component.columns.start + effect.sd]]
        new = np.any([level >= 0 for _, level in unseen], axis=0)
        # The outcomes of a multinomial share one row of newdata, and so its new level.
        new = np.broadcast_to(new, values.fixed.shape).reshape(-1, values.members).any(axis=1)
        notes = {
            "fixed": values.constant,
            "confounded": self._estimability[prefix].confounds(values),
            "new level": new[values.pick // values.members],
        }
        frame = diagnostics.describe(values(betas, shift=shift)[None], mixing=False)
        return frame.assign(note=np.select(list(notes.values()), list(notes), ""))

    @cached_property
    def _own_variables(self) -> tuple[list[str], pd.DataFrame]:
        """The names and statistics of the user's own free variables."""
        ours = {prefix + x.name for prefix, part in self._parts.items() for x in part.pieces}
        free = [rv.name for rv in getattr(self._model, "free_RVs", ()) if rv.name not in ours]
        arrays = {name: self._array(name) for name in free if name in self.idata["posterior"]}
        names = [name for name, values in arrays.items() for _ in range(values.shape[-1])]
        empty = next(iter(self._betas.values()))[..., :0]
        return names, diagnostics.describe(np.concatenate([empty, *arrays.values()], axis=-1))

    def _check(self) -> None:
        """Warn of anything that makes the draws untrustworthy."""
        names = [self._shown(x) + y for x in self._parts for y in self._estimability[x].table.names]
        frames = [*self._summaries.values(), self._own_variables[1]]
        diagnostics.check_sampling(
            names + self._own_variables[0],
            pd.concat([frame[["r_hat", "ess"]] for frame in frames]),
            diagnostics.divergences(self.idata),
            self.idata["posterior"].sizes["chain"],
        )
        for prefix, part in self._parts.items():
            diagnostics.check_quadrature(part, np.median(self._flat(prefix), axis=0))

    def _headline(self) -> str:
        sizes = self.idata["posterior"].sizes
        return (
            f"{sizes['chain']} chains of {sizes['draw']} draws, "
            f"{diagnostics.divergences(self.idata)} divergences"
        )

    def to_arviz(self, *, draws: int | None = None) -> Any:
        """Everything that ArviZ needs for `loo`, `compare`, `psense` and its predictive plots.

        Parameters
        ----------
        draws : int, optional
            Keep only so many evenly spaced draws of each chain, to save memory. By default, all.

        Returns
        -------
        xarray.DataTree
            The groups of `idata`, which is left as it is, and `log_likelihood` (of each animal,
            brood or release), `log_prior`, `prior`, `prior_predictive` and
            `posterior_predictive`. Beside the histories `y` stands `times_seen`, the number of
            sightings in each. The same fit always gives the same tree.
        """
        kept = None if draws is None else whole_number("draws", draws, 1)
        alone = self._model is DEFERRED or (self._model is not None and sole_part(self._model))
        if alone and Variables(next(iter(self._parts.values()))).standard:
            model = None if self._model is DEFERRED else self._model
            return export.of_part(self._parts, self._betas, self.idata, model, kept, self._rng(4))
        return export.of_model(self._parts, self._betas, self.idata, self.model, kept, self._rng(4))

    def cross_check(self) -> pd.DataFrame:
        """Set the posterior beside the maximum-likelihood fit and the prior, row by row.

        Returns
        -------
        DataFrame
            The rows of the summary, with `posterior`, `posterior_se`, `mle` and `mle_se`;
            `difference`, in posterior standard deviations; `prior_overlap`, the share of
            probability that prior and posterior have in common (above about 0.35 the data say
            little); `note`; and an `explanation` wherever the two disagree or the prior rules.
        """
        from bayes_cmr.inference.cross_check import cross_check

        return self._joined({prefix: cross_check(self, prefix) for prefix in self._parts})

    def gof(
        self, *, draws: int = 400, seed: int | None = None, part: str | None = None
    ) -> "GoodnessOfFit":
        """Check the model against data simulated from its posterior.

        Parameters
        ----------
        draws : int
            How many replicate data sets to compare with.
        seed : int, optional
            By default the fit's own, so that the answer repeats.
        part : str, optional
            In a model of several parts, the name of the one to check.
        """
        from bayes_cmr.checks.gof import goodness_of_fit

        return goodness_of_fit(self, self._prefix(part, "gof"), draws, seed)

    def loo(self, *, part: str | None = None) -> "PredictiveScore":
        """Leave-one-out cross-validation by ArviZ's PSIS, over animals, broods or releases."""
        from bayes_cmr.checks.predictive import score

        return score(self, self._prefix(part, "loo"), "loo")

    def waic(self, *, part: str | None = None) -> "PredictiveScore":
        """The widely applicable information criterion, on the same scale as `loo`."""
        from bayes_cmr.checks.predictive import score

        return score(self, self._prefix(part, "waic"), "waic")
