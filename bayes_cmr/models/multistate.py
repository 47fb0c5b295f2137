"""The Arnason-Schwarz model of survival and movement among sites or states."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_cmr import limits
from bayes_cmr.data.histories import Histories
from bayes_cmr.errors import SpecError, listing
from bayes_cmr.models.bridge import Parameter, build
from bayes_cmr.models.layout import Layout
from bayes_cmr.models.part import Part, names_in, require
from bayes_cmr.models.steps import Multinomial, Slot, Step, sighting

if TYPE_CHECKING:
    import pymc as pm


class Multistate(Part):
    family = "multistate"
    axes = {"phi": "state", "p": "state", "psi": "move"}  # noqa: RUF012

    def lay_out(self, names: Sequence[str]) -> Layout:
        require(self.data, Histories)
        data, hidden = self.data, names_in(self.options["unobserved"])
        self.options = {"unobserved": hidden}
        self.labels = [*data.states, *hidden]
        if len(set(self.labels)) < len(self.labels):
            raise SpecError(
                f"The unobserved states {listing(hidden)} need names of their own: the data "
                f"have {listing(data.states)}."
            )
        limits.check(len(self.labels), limits.STATES, "states", "Merge some.", SpecError)
        own = ["to", "move"]
        self.multinomials["psi"] = Multinomial(
            len(self.labels), self._moves, own, ["state"], ["move"], "stay"
        )
        start = data.codes[np.arange(len(data.codes)), data._first] - 1
        return Layout(data, names, self.time_covariates, start=start, symbols=data.codes)

    def _moves(self, cells: pd.DataFrame) -> pd.DataFrame:
        n = len(self.labels)
        cells = cells.iloc[np.repeat(np.arange(len(cells)), n)].reset_index(drop=True)
        origin = pd.Index(self.labels).get_indexer(cells["state"].astype(str))
        if (origin < 0).any():
            raise SpecError(f"state must be one of {listing(self.labels, 35)}.")
        to = np.arange(len(cells)) % n
        moves = [f"{a}->{b}" for a in self.labels for b in self.labels]
        return cells.assign(
            to=pd.Categorical.from_codes(to, self.labels),
            move=pd.Categorical.from_codes(origin * n + to, moves),
            _reference=origin == to,
            _offset=0.0,
        )

    def declare(self) -> tuple[list[Step], list[Hashable]]:
        """An animal survives in its state, moves, and may be caught in the new state."""
        seen = len(self.data.states)
        p = [
            Slot("p", known=self.layout.p_known if k < seen else 0.0, variables={"state": label})
            for k, label in enumerate(self.labels)
        ]
        steps = [Step(None, None)]
        for origin in self.labels:
            phi = Slot("phi", "start", per_time=True, variables={"state": origin})
            for k, target in enumerate(self.labels):
                psi = Slot("psi", "start", variables={"state": origin}, member=k)
                steps += sighting(origin, target, [phi, psi], p[k], symbol=k + 1)
            steps.append(Step(origin, None, [~phi]))
        return steps, list(self.labels)


def multistate(
    data: Histories,
    *,
    phi: Parameter = "~ state",
    p: Parameter = "~ state",
    psi: Parameter = "~ move",
    unobserved: Sequence[str] = (),
    time_covariates: pd.DataFrame | None = None,
    name: str | None = None,
) -> "pm.Model":
    """The Arnason-Schwarz model: survival, movement among states, and detection.

    An animal survives in the state where it starts an interval, then moves or stays, and is
    caught with the ``p`` of the state where it ends. The likelihood is conditional on the first
    capture and its state. Also reports ``stay``, what the moves from a state leave over.

    Parameters
    ----------
    data : Histories
        With a letter or digit for each state. In formulas, states are text: ``state == '1'``.
    phi, p : parameter
        Survival per unit time, and detection. Both may depend on `state`.
    psi : parameter
        The chance of each move in an interval, as a multinomial logit against staying. It may
        depend on `state` (the origin), `to`, and `move`, spelled ``'A->B'``. To rule a move out,
        fix it: ``Param("~ move", fix={"move == 'A->B'": 0})``.
    unobserved : list of str
        Names for further states, in which detection is 0.
    time_covariates, name
        As for `cjs`.

    Returns
    -------
    pymc.Model

    Examples
    --------
    >>> import bayes_cmr as cmr
    >>> model = cmr.multistate(cmr.read_histories(["AB"]), phi=0.8, p=0.5, psi=0.25)
    >>> round(float(np.exp(cmr.mle(model).loglik)), 6)  # 0.8 * 0.25 * 0.5
    0.1
    """
    parameters = {"phi": phi, "p": p, "psi": psi}
    return build(Multistate, data, parameters, time_covariates, name, unobserved=unobserved)
