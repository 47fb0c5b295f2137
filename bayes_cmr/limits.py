"""Sizes past which input is refused, before anything of that size is allocated."""

from bayes_cmr.errors import DataError

ANIMALS = 20_000_000
OCCASIONS = 2_000
BROOD_SIZE = 99
STATES = 35
#: Animals times occasions: a PyMC model holds one byte for each.
CELLS = 5_000_000_000
#: Distinct covariate patterns times occasions, each of which has its own probabilities.
PATTERN_CELLS = 50_000_000
#: Distinct rows times columns of one formula's design matrix.
DESIGN_ENTRIES = 200_000_000
COEFFICIENTS = 5_000


def check(size: float, limit: int, what: str, remedy: str, error: type = DataError) -> None:
    """Refuse a `size` above `limit`."""
    if size > limit:
        raise error(f"{size:,.0f} {what} is more than the limit of {limit:,}. {remedy}")
