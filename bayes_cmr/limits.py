"""What the package may take of a machine: sizes past which input is refused, cores and threads."""

import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

from threadpoolctl import threadpool_limits

from bayes_cmr.errors import DataError

ANIMALS = 20_000_000
OCCASIONS = 2_000
BROOD_SIZE = 99
STATES = 35
#: The states, and the tables, of a model that a user writes.
HIDDEN_STATES = 50
TABLES = 20
#: The hidden classes of a mixture.
CLASSES = 5
#: Animals times occasions times states, in `states`.
STATE_PROBABILITIES = 250_000_000
#: Animals times occasions: a PyMC model holds one byte for each.
CELLS = 5_000_000_000
#: Distinct covariate patterns times occasions, each of which has its own probabilities.
PATTERN_CELLS = 50_000_000
#: Distinct rows times columns of one formula's design matrix.
DESIGN_ENTRIES = 200_000_000
COEFFICIENTS = 5_000
CHAINS = 1_000
#: Steps of the sampler, tuning included, over all chains.
STEPS = 50_000_000
#: The numbers that a run of the sampler keeps, in eight bytes apiece.
SAMPLED_VALUES = 1_000_000_000
#: The log-likelihoods and replicate histories of `Fit.to_arviz`.
ARVIZ_BYTES = 2_000_000_000


def check(size: float, limit: int, what: str, remedy: str, error: type = DataError) -> None:
    """Refuse a `size` above `limit`."""
    if size > limit:
        shown = f"{size:,}" if isinstance(size, int) else f"{size:,.0f}"  # an int has no bound
        raise error(f"{shown} {what} is more than the limit of {limit:,}. {remedy}")


def available_cores() -> int:
    """The cores that this process may use, given its affinity and any container's quota."""
    import loky

    return loky.cpu_count()


@contextmanager
def _limit_for_process() -> Iterator[None]:
    """A limit that any thread may end. threadpoolctl lets only the thread that set one lift it."""
    with ThreadPoolExecutor(1) as keeper:
        limit = ExitStack()
        keeper.submit(lambda: limit.enter_context(threadpool_limits(1))).result()
        try:
            yield
        finally:
            keeper.submit(limit.close).result()


_lock, _shared_limit, _users = threading.Lock(), ExitStack(), 0


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep BLAS to one thread, which is fastest for our small matrices.

    OpenBLAS has one setting for the whole process. So where threads overlap, the first to enter
    makes it and the last to leave undoes it.
    """
    global _users
    with _lock:
        if not _users:
            _shared_limit.enter_context(_limit_for_process())
        _users += 1
    try:
        with threadpool_limits(1):  # for libraries with a setting in each thread, such as MKL
            yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _shared_limit.close()
