import pytest
import validation


@pytest.mark.parametrize("section", validation.SECTIONS, ids=lambda section: section.__name__)
def test_figures_agree_with_their_sources(section, reference):
    figures = list(section(reference))
    assert figures
    assert not [x for x in figures if not abs(x.theirs - x.ours) <= x.tolerance]
