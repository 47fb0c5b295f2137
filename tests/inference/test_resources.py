"""Options that no machine could meet, and what a fit leaves behind in the process."""

import threading
from concurrent.futures import Executor, ThreadPoolExecutor

import examples
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import bayes_cmr as cmr
from bayes_cmr import limits

IMPOSSIBLE = [
    *({name: 10**10} for name in ("draws", "tune", "chains")),
    *({"cores": value} for value in (-1, 0, 1.5, "2", True)),
    *({"target_accept": value} for value in ("high", 1, float("nan"))),
    {"draws": 10**400},
]


@pytest.mark.parametrize("options", IMPOSSIBLE, ids=lambda x: str(x)[:24])
def test_impossible_options_are_refused_before_any_work(options):
    model, idle = examples.model("cjs"), Executor()  # it would raise if given a task
    calls = [
        lambda: cmr.fit(model, **options),
        lambda: cmr.fit(model, init="adapt_diag", **options),
        lambda: cmr.fit_all({"a": model}, executor=idle, **options),
        lambda: cmr.study("cjs", examples.DESIGNS["cjs"], method="fit", executor=idle, **options),
    ]
    for call in calls:
        with pytest.raises(cmr.SpecError, match=next(iter(options))):
            call()


def test_the_limit_on_draws_allows_for_the_size_of_the_model():
    model = cmr.cjs(examples.data("cjs", occasions=30), phi="~ time", p="~ time")
    with pytest.raises(cmr.SpecError, match="sampled values"):
        cmr.fit(model, draws=4_000_000)


def blas_threads():
    return {x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas"}


@pytest.fixture
def two_blas_threads():
    """Set from a thread that then ends, as a thread that lives keeps others from changing it."""

    def set_threads(n):
        with ThreadPoolExecutor(1) as thread:
            thread.submit(threadpool_limits, n, "blas").result()

    before = max(blas_threads())
    set_threads(2)
    yield
    set_threads(before)


def test_overlapping_threads_leave_blas_as_it_was(two_blas_threads):
    entered, first_left = threading.Event(), threading.Event()

    def second():
        with limits.one_blas_thread():
            entered.set()
            first_left.wait()
            return blas_threads()

    before = blas_threads()
    with ThreadPoolExecutor(1) as thread:
        with limits.one_blas_thread():
            meanwhile = thread.submit(second)
            entered.wait()
        first_left.set()
    assert (meanwhile.result(), blas_threads()) == ({1}, before)
