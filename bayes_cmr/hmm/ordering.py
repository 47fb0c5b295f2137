"""Hidden classes in order: lowest first, by the first parameter that tells them apart.

The likelihood cannot tell one numbering of the classes from another. Each other numbering is a
linear map of the coefficients, so any fit can be put in order afterwards.
"""

from itertools import permutations
from typing import Any

import numpy as np

from bayes_cmr.arrays import Array, distinct
from bayes_cmr.design.priors import triangular
from bayes_cmr.hmm.assembly import Assembly
from bayes_cmr.hmm.submodel import Submodel


def cells_by_class(submodel: Submodel, classes: int) -> Array:
    """(classes, kinds of cell): the cells that differ in their class alone."""
    cells = submodel.cells
    columns: list[Any] = [cells[name] for name in submodel.variables if name != "mixture"]
    if submodel.name != "pi":
        columns.append(np.arange(len(cells)) % submodel.members)
    kind, examples = distinct(columns, len(cells))
    table = np.zeros((classes, len(examples)), dtype=int)
    table[cells["mixture"].to_numpy(dtype=int) - 1, kind] = np.arange(len(cells))
    return table


class _Renumbering:
    """How one parameter's coefficients change when the classes are numbered otherwise."""

    def __init__(self, submodel: Submodel, classes: int) -> None:
        design, cells = submodel.design, cells_by_class(submodel, classes)
        self._shares, self._fixed = submodel.name == "pi", design.fixed[cells]
        size = len(design.labels)
        rows = np.hstack([design.matrix[own].toarray() for own in cells])
        #: (classes, rows, coefficients): each class's design, cut down to as many rows as matter.
        self._designs = np.array(np.hsplit(triangular(rows), classes)) if size else None
        #: (classes, coefficients): the mean linear predictor of each class.
        self.means = rows.mean(axis=0).reshape(classes, size)
        # Fixed effects map on to fixed effects, and the levels of a random one on to its own.
        n_fixed = min([effect.sd for effect in design.effects], default=size)
        self._blocks = [np.arange(n_fixed), *(effect.columns for effect in design.effects)]

    def matrix(self, order: list[int]) -> Array | None:
        """The map by which class k becomes what `order[k]` was; None if the model allows none."""
        if not np.array_equal(self._fixed[order], self._fixed, equal_nan=True):
            return None
        matrix = np.eye(self.means.shape[1])
        if self._designs is None:
            return matrix
        # Shares are logits against the last class.
        wanted = self._designs[order] - self._designs[order[-1]] * self._shares
        for block in (block for block in self._blocks if len(block)):
            old, new = (x[..., block].reshape(-1, len(block)) for x in (self._designs, wanted))
            scale = np.linalg.norm(old, axis=0)
            solution = np.linalg.lstsq(old / scale, new / scale)[0]
            if np.abs((old / scale) @ solution - new / scale).max() > 1e-8:
                return None
            matrix[np.ix_(block, block)] = solution * scale / scale[:, None]
        return matrix


class Ordering:
    """Of the numberings that leave a model as it is, chooses the one in which classes rise."""

    def __init__(self, assembly: Assembly) -> None:
        classes, size = assembly.specification.classes, assembly.chain.n_coefficients
        users = [x for x in assembly.submodels.values() if "mixture" in x.variables]
        own = {x: _Renumbering(x, classes) for x in users}
        means = np.zeros((classes, size))
        means[:, users[0].columns] = own[users[0]].means
        maps, scores = [], []
        for order in map(list, permutations(range(classes))):
            matrices = [x.matrix(order) for x in own.values()]
            if all(matrix is not None for matrix in matrices):
                maps.append(np.eye(size))
                for submodel, matrix in zip(users, matrices, strict=True):
                    maps[-1][submodel.columns, submodel.columns] = matrix
                scores.append(np.arange(classes) @ means[order])  # greatest if they rise
        #: (numberings, coefficients, coefficients) and (numberings, coefficients).
        self.maps, self.scores = np.array(maps), np.array(scores)

    def __call__(self, betas: Array) -> Array:
        """Coefficients along the last axis, with their classes in order."""
        best, result = (betas @ self.scores.T).argmax(axis=-1), np.array(betas)
        for k, matrix in enumerate(self.maps[1:], 1):
            result[best == k] = betas[best == k] @ matrix.T
        return result
