"""`Fit`: a posterior, and what can be asked of it."""

import json
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_cmr.arrays import Array
from bayes_cmr.backend.dimensions import axis
from bayes_cmr.backend.models import own_free_variables, parts_of
from bayes_cmr.checks.gof import GoodnessOfFit, goodness_of_fit
from bayes_cmr.checks.predictive import PredictiveScore, by_history, score
from bayes_cmr.errors import FitWarning, SpecError, kept_warnings, listing, warn
from bayes_cmr.hmm.abundance import Abundance
from bayes_cmr.hmm.compiled import CompiledModel
from bayes_cmr.inference import diagnostics, export
from bayes_cmr.inference.cross_check import cross_check
from bayes_cmr.inference.diagnostics import draws_of
from bayes_cmr.inference.options import resolve_seed, whole_number
from bayes_cmr.inference.posterior import Posterior, stream
from bayes_cmr.inference.prior import PriorVariables
from bayes_cmr.results.parts import chosen, joined, shown
from bayes_cmr.results.result import DEFERRED, Result


class Fit(Result[Posterior]):
    """A posterior, from `fit`, or from your own run of `pymc.sample`.

    Parameters
    ----------
    model : pymc.Model
        Made by a factory, or holding parts that were.
    idata : xarray.DataTree
        Its draws. It is not changed: `.idata` is a shallow copy, to which the abundances of a
        population are added.
    """

    _title = "Posterior"

    def __init__(self, model: Any, idata: Any) -> None:
        self._set_up(model, parts_of(model), idata)
        for prefix in self.parts:
            if differing := self._contradictions(prefix):
                warn(
                    "These draws appear to be of another model or other data: "
                    f"{listing(differing)} in idata disagrees. Sample this model itself.",
                    FitWarning,
                )

    def _contradictions(self, prefix: str) -> list[str]:
        """The variables of `idata` that the part's own data and first draw would not give."""
        compiled, beta = self.parts[prefix].compiled, self.parts[prefix].betas[0, 0]
        first_draw = self.idata["posterior"].to_dataset().isel(chain=0, draw=0)
        pairs = {
            x.name: (first_draw[prefix + x.name], x.compute(beta))
            for submodel in compiled.submodels.values()
            for x in submodel.quantities
            if submodel.design.labels and prefix + x.name in first_draw
        }
        if f"{prefix}y" in self.idata.children.get("observed_data", ()):
            pairs["y"] = (
                self.idata["observed_data"][f"{prefix}y"],
                compiled.layout.coded[compiled.individuals],
            )
        return [
            prefix + name
            for name, (theirs, ours) in pairs.items()
            if theirs.size != ours.size
            or not np.allclose(np.ravel(theirs), ours.ravel(), atol=1e-5)
        ]

    @classmethod
    def of_parts(cls, model: Any, parts: Mapping[str, CompiledModel], idata: Any) -> Self:
        """The fit of draws that are known to be of these compiled models."""
        result = cls.__new__(cls)
        result._set_up(model, parts, idata)
        return result

    def _set_up(self, model: Any, parts: Mapping[str, CompiledModel], idata: Any) -> None:
        if "posterior" not in getattr(idata, "children", ()):
            raise SpecError("idata must be what pymc.sample returns, with a posterior group.")
        self.idata, self._seed = idata.copy(), int(idata["posterior"].attrs.get("seed", 0))
        self._scores: dict[tuple[str, str], Array] = {}
        Result.__init__(self, model, {x: self._posterior(x, own) for x, own in parts.items()})

    def _posterior(self, prefix: str, compiled: CompiledModel) -> Posterior:
        own = Posterior(compiled, self._coefficient_draws(prefix, compiled), self._seed)
        if abundance := compiled.abundance:
            if prefix + abundance.names[-1] not in self.idata["posterior"]:
                self._add_abundance(prefix, abundance, own.flat)
            own.counts = {name: draws_of(self.idata, prefix + name) for name in abundance.names}
        return own

    def _coefficient_draws(self, prefix: str, compiled: CompiledModel) -> Array:
        posterior = self.idata["posterior"]
        blocks = [np.zeros((posterior.sizes["chain"], posterior.sizes["draw"], 0))]
        for name, submodel in compiled.submodels.items():
            labels, key = submodel.design.labels, f"{prefix}{name}_coef"
            if not labels:
                continue
            if key not in posterior or posterior[posterior[key].dims[-1]].values.tolist() != labels:
                raise SpecError(
                    f"The posterior lacks {key} with the terms of this model. Pass draws of the "
                    "same model, with its deterministic variables kept."
                )
            blocks.append(draws_of(self.idata, key))
        return np.concatenate(blocks, axis=-1)

    def _add_abundance(self, prefix: str, abundance: Abundance, betas: Array) -> None:
        draws = abundance.draw(betas, stream(self._seed, "abundance"))
        posterior = self.idata["posterior"].to_dataset()
        for quantity in abundance.quantities:
            coords = axis(quantity, prefix)
            shape = (posterior.sizes["chain"], posterior.sizes["draw"], *map(len, coords.values()))
            variable = (("chain", "draw", *coords), draws[quantity.name].reshape(shape))
            posterior = posterior.assign({prefix + quantity.name: variable}).assign_coords(coords)
        self.idata["posterior"] = posterior

    def _groups(self) -> dict[str, Any]:
        return {path: group.copy() for path, group in self.idata.to_dict().items()}

    def _headline(self) -> str:
        sizes = self.idata["posterior"].sizes
        return (
            f"{sizes['chain']} chains of {sizes['draw']} draws, "
            f"{diagnostics.divergences(self.idata)} divergences"
        )

    def doubts(self) -> list[str]:
        """Whatever makes the draws untrustworthy, those of the user's own variables included."""
        names, frames, posterior = [], [], self.idata["posterior"]
        for prefix, own in self.parts.items():
            names += [shown(self.parts, prefix) + name for name in own.estimability.table.names]
            frames.append(own.summary)
        is_built = self._model is not None and self._model is not DEFERRED
        for name in (
            x for x in (own_free_variables(self._model) if is_built else ()) if x in posterior
        ):
            frames.append(diagnostics.describe(draws_of(self.idata, name)))
            names += [name] * len(frames[-1])
        mixing = pd.concat([frame[["r_hat", "ess"]] for frame in frames])
        with kept_warnings() as found:
            n_divergent = diagnostics.divergences(self.idata)
            diagnostics.check_sampling(names, mixing, n_divergent, posterior.sizes["chain"])
            for own in self.parts.values():
                diagnostics.check_quadrature(own.compiled, np.median(own.flat, axis=0))
        return [message for message, _ in found] + json.loads(posterior.attrs.get("doubts", "[]"))

    def _fitting(self) -> tuple[str, list[str]]:
        table, text = (
            self.summary(),
            f"The posterior was sampled by the No-U-Turn sampler ({self._headline()}).",
        )
        if table["r_hat"].notna().any():
            text += f" The estimates' largest R-hat was {table['r_hat'].max():.3f}."
        if table["ess"].notna().any():
            text += f" The smallest effective sample size (ESS) was {table['ess'].min():,.0f}."
        return text, self.doubts()

    def _check_part(self, prefix: str) -> GoodnessOfFit:
        return self.gof(part=prefix.removesuffix("::"))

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
        parts = {prefix: own.compiled for prefix, own in self.parts.items()}
        betas = {prefix: own.betas for prefix, own in self.parts.items()}
        rng = stream(self._seed, "arviz")
        if self._is_whole() and PriorVariables(next(iter(parts.values()))).standard:
            model = None if self._model is DEFERRED else self._model
            return export.of_part(parts, betas, self.idata, model, kept, rng)
        return export.of_model(parts, betas, self.idata, self.model, kept, rng)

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
        return joined(self.parts, {x: cross_check(own) for x, own in self.parts.items()})

    def gof(
        self, *, draws: int = 400, seed: int | None = None, part: str | None = None
    ) -> GoodnessOfFit:
        """Check the model against data simulated from its posterior. A long check shows a bar.

        Parameters
        ----------
        draws : int
            How many replicate data sets to compare with.
        seed : int, optional
            By default the fit's own, so that the answer repeats.
        part : str, optional
            In a model of several parts, the name of the one to check.
        """
        posterior, n = self.parts[chosen(self.parts, part, "gof")], whole_number("draws", draws, 20)
        rng = (
            stream(self._seed, "gof") if seed is None else np.random.default_rng(resolve_seed(seed))
        )
        betas = posterior.flat
        return goodness_of_fit(posterior.compiled, betas[np.arange(n) * len(betas) // n], rng)

    def _score(self, part: str | None, criterion: str) -> PredictiveScore:
        prefix = chosen(self.parts, part, criterion)
        compiled, betas = self.parts[prefix].compiled, self.parts[prefix].flat
        if (prefix, criterion) not in self._scores:
            efficiency = diagnostics.relative_efficiency(self.idata) if criterion == "loo" else 1.0
            self._scores[prefix, criterion] = by_history(compiled, betas, criterion, efficiency)
        return score(compiled, self._scores[prefix, criterion], criterion, len(betas))

    def loo(self, *, part: str | None = None) -> PredictiveScore:
        """Leave-one-out cross-validation by ArviZ's PSIS, over animals, broods or releases."""
        return self._score(part, "loo")

    def waic(self, *, part: str | None = None) -> PredictiveScore:
        """The widely applicable information criterion, on the same scale as `loo`."""
        return self._score(part, "waic")
