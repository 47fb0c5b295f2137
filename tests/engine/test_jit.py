"""Compilation is announced once, and only for our own kernels."""

import numba

from bayes_cmr.engine import jit


def test_the_announcement(caplog):
    def compile_in(namespace):
        exec("def f(x): return x + 1", namespace)
        assert numba.njit(namespace["f"])(1) == 2

    jit.ANNOUNCER.said = False
    compile_in({})  # with no module, as some of PyTensor's functions have
    assert not caplog.messages
    for _ in range(2):
        compile_in({"__name__": "bayes_cmr.engine"})
    assert len(caplog.messages) == 1 and "compiling" in caplog.text
