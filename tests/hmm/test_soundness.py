"""A slip in a family's steps is refused, and named."""

from dataclasses import replace

import examples
import pytest

import bayes_cmr as cmr
from bayes_cmr.backend.factory import build
from bayes_cmr.families import FAMILIES
from bayes_cmr.hmm.steps import Probability, Process, Step, sighting

PHI, P = Probability("phi", "start"), Probability("p")
LIVES, DIES = sighting("alive", "alive", [PHI], P), Step("alive", "dead", [~PHI])
DEAD = Step("dead", "dead")


def model(steps, start="alive", name="cjs"):
    family = replace(FAMILIES["cjs"], name=name, process=lambda *_: Process(steps, [start]))
    return build(family, examples.data("cjs"), None, None)


@pytest.mark.parametrize(
    ("steps", "start", "message"),
    [
        ([*LIVES, DIES], "alive", "none leaves the state 'dead'"),
        ([*LIVES, DIES, DEAD], "alife", "none leaves the state 'alife'"),
        ([*LIVES, DEAD], "alive", "from 'alive' do not add up to 1"),
        ([*LIVES, DIES, DIES, DEAD], "alive", "from 'alive' do not add up to 1"),
        ([*LIVES, Step("alive", "dead", [~Probability("Phi")]), DEAD], "alive", "mean 'phi'"),
        ([Step("alive", "alive", [PHI], symbol=1), DIES, DEAD], "alive", "p is never used"),
    ],
)
def test_unsound_steps(steps, start, message):
    with pytest.raises(cmr.SpecError, match=message):
        model(steps, start)


def test_a_family_outside_the_table_fits_but_cannot_be_saved(tmp_path):
    result = cmr.mle(model([*LIVES, DIES, DEAD], name="mine"))
    assert result.loglik == pytest.approx(cmr.mle(examples.model("cjs")).loglik)
    with pytest.raises(cmr.SpecError, match="mine is in FAMILIES"):
        result.save(tmp_path / "mine.nc")
