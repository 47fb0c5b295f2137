"""Every value that a part reports, as one vector with a table that names its entries."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_cmr.arrays import Array
from bayes_cmr.design.values import Quantity

#: The note on an MLE that is below 0, or is a probability above 1.
OUT_OF_RANGE = "out of range"


@dataclass(frozen=True)
class Product:
    """One entry to a power, times another or its complement."""

    first: int
    power: float
    second: int
    complement: bool


def stacked(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Join tables whose columns differ, with labels kept as they are and NaN in the gaps."""
    columns = list(dict.fromkeys(name for frame in frames for name in frame))
    columns.sort(key=lambda name: name == "covers")
    return pd.concat(frames, ignore_index=True)[columns]


class Reported:
    """The rows of `quantities`, and then `products` of those."""

    def __init__(self, quantities: Sequence[Quantity], products: Sequence[Product] = ()) -> None:
        self.quantities, self.products = quantities, products
        self.frame = stacked([named(x.name, x.rows) for x in quantities])
        self.names = [name for quantity in quantities for name in quantity.names]
        sizes = [len(quantity.rows) for quantity in quantities]
        self._owner = np.repeat(np.arange(len(sizes)), sizes)
        self._starts = np.append(0, np.cumsum(sizes))
        self.fixed = np.concatenate([quantity.fixed for quantity in quantities])
        self.probability = np.repeat([quantity.probability for quantity in quantities], sizes)
        self.floor = np.concatenate([np.broadcast_to(x.floor, len(x.rows)) for x in quantities])
        self.known = np.concatenate([np.broadcast_to(x.known, len(x.rows)) for x in quantities])
        for product in products:
            self._append(product)

    def _append(self, product: Product) -> None:
        a, b = product.first, product.second
        power = "" if product.power == 1 else f"^{product.power:g}"

        def spell(labels: Sequence[str], times: str) -> str:
            second = f"(1-{labels[b]})" if product.complement else labels[b]
            return f"{labels[a]}{power}{times}{second}"

        row = self.frame.iloc[[a]].reset_index(drop=True)
        row = row.where(row.notna(), self.frame.iloc[[b]].reset_index(drop=True))
        self.names.append(spell(self.names, " * "))
        row = row.assign(
            parameter=spell(self.frame["parameter"].tolist(), "*"), covers=self.names[-1]
        )
        self.frame = stacked([self.frame, row])
        self.fixed, self.floor = np.append(self.fixed, False), np.append(self.floor, 0.0)
        self.known = np.append(self.known, 0.0)
        self.probability = np.append(self.probability, self.probability[[a, b]].all())

    def with_products(self, values: Array) -> Array:
        """Append the products to the values of the quantities."""
        extra = [
            values[..., x.first] ** x.power * abs(x.complement - values[..., x.second])
            for x in self.products
        ]
        return np.concatenate([values, *(x[..., None] for x in extra)], axis=-1)

    def at_least_known(self, statistics: pd.DataFrame) -> pd.DataFrame:
        """Raise each estimate and limit to the number of animals that the data prove."""
        known = np.where(statistics["note"] == OUT_OF_RANGE, -np.inf, self.known)
        ends = {x: np.maximum(statistics[x], known) for x in ("estimate", "lower", "upper")}
        raised = (statistics["estimate"] < self.known - 1e-3) & (statistics["note"] == "")
        return statistics.assign(**ends, note=statistics["note"].mask(raised, "known alive"))

    def compute(self, thetas: Array) -> Array:
        """Coefficients along the last axis give every entry along the last axis."""
        return self.with_products(np.concatenate([x.compute(thetas) for x in self.quantities], -1))

    def entry(self, row: int, thetas: Array) -> Array:
        """One column of `compute`."""
        if row >= len(self._owner):
            return self.compute(thetas)[..., [row]]
        owner = self._owner[row]
        return self.quantities[owner].compute(thetas)[..., [row - self._starts[owner]]]


#: Columns of results tables. A covariate of one of these names is shown with "_" after it.
RESERVED = ("parameter", "estimate", "se", "lower", "upper", "note", "r_hat", "ess")


def named(name: str, rows: pd.DataFrame) -> pd.DataFrame:
    """The rows of a quantity, with its name as the column `parameter`."""
    rows = rows.rename(columns={x: f"{x}_" for x in RESERVED})
    return pd.concat([pd.DataFrame({"parameter": [name] * len(rows)}), rows], axis=1)
