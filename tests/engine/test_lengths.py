"""Kernels do not check subscripts, so every way into one refuses an array of the wrong length."""

import examples
import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest

import bayes_cmr as cmr
from bayes_cmr.backend.models import part_of
from bayes_cmr.backend.ops import Total
from bayes_cmr.engine import likelihood, posterior
from bayes_cmr.engine.jit import as_ints, pack
from bayes_cmr.engine.smooth import Smoother
from bayes_cmr.engine.weights import Evaluator


def entries(part):
    own, rng = part.likelihood, np.random.default_rng(0)
    rows, none = as_ints([0]), as_ints([])
    tags = np.zeros(len(own.counts), dtype=int)
    smoother = Smoother(part.chain, own.rows, tags, lambda graph: 0 * graph.tag, 1)
    return [
        own.total,
        own.totals,
        own.unconditional,
        own.by_row,
        lambda beta: own.gradient(beta, own.counts),
        lambda beta: part.simulate(beta, rng),
        lambda beta: smoother.draw(beta, own.counts, rng),
        lambda beta: Evaluator(part.chain).at(beta[None], 0),
        lambda beta: likelihood.value_and_gradient(beta, own.buffer),
        lambda beta: likelihood.individual_logp(beta, own.row_buffer, rows, none, own.buffer),
        lambda beta: likelihood.individual_gradient(beta, own.row_buffer, rows, none, np.ones(1)),
    ]


@pytest.mark.parametrize("family", ["cjs", "multistate", "jolly_seber"])
def test_coefficients_of_the_wrong_length_are_refused(family):
    part = part_of(examples.model(family))
    for entry in entries(part):
        entry(part.start)
        for length in (0, part.size - 1, part.size + 1):
            with pytest.raises(cmr.SpecError, match="length"):
                entry(np.zeros(length))
    with pytest.raises(cmr.SpecError, match="counts of length"):
        part.likelihood.weighted(part.start, np.ones(2))


def test_the_fast_path_for_individual_covariates_checks_too():
    data = examples.data("cjs", covariates={"mass": lambda rng, n: rng.normal(size=n)})
    part, beta = part_of(cmr.cjs(data, phi="~ mass")), pt.dvector()
    total = pytensor.function([beta], Total()(beta, pt.constant(part.likelihood.buffer))[0])
    assert total(part.start) == pytest.approx(part.likelihood.total(part.start)[0])
    with pytest.raises(cmr.SpecError, match="length"):
        total(part.start[:-1])


def test_a_point_of_the_wrong_length_is_refused():
    buffer = pack({posterior.CENTRE: np.zeros(3)})
    points, gradients, variables = np.zeros((3, 1, 2))
    with pytest.raises(cmr.SpecError, match="length"):
        posterior.log_densities(buffer.ctypes.data, points, np.zeros(1), gradients, variables)
