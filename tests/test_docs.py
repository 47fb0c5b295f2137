"""Every example in the manual runs, and its links and lists are complete."""

import inspect
import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import bayes_cmr as cmr

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
CODE = re.compile(r"```python\n(.*?)```", re.DOTALL)
#: A block of code, and any output that is shown after it.
EXAMPLE = re.compile(CODE.pattern + r"(?:\s*```text\n(.*?)```)?", re.DOTALL)
DECIMAL = re.compile(r"-?\d+\.(\d+)")
#: Pages that compile a PyMC model of their own, or run a bootstrap or a study.
SLOW_PAGES = {"brood.md", "composition.md", "planning.md"}


def assert_same_output(printed, shown, slack=0.0):
    """The same words; and the same decimals but for their last digit, which sampling can move."""
    assert DECIMAL.sub("#", printed).split() == DECIMAL.sub("#", shown).split()
    for ours, theirs in zip(DECIMAL.finditer(printed), DECIMAL.finditer(shown), strict=True):
        margin = slack + 1.5 * 10 ** -len(theirs[1])
        assert float(ours[0]) == pytest.approx(float(theirs[0]), abs=margin), printed


@pytest.mark.filterwarnings("ignore:::distributed", "ignore::ResourceWarning")
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=pytest.mark.slow if page.name in SLOW_PAGES else ())
        for page in PAGES
        if CODE.search(page.read_text())
    ],
)
def test_examples_run_without_warnings_and_print_what_is_shown(page, tmp_path, monkeypatch, capsys):
    import matplotlib.pyplot as plt

    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for block, shown in EXAMPLE.findall(page.read_text()):
        exec(compile(block, page.name, "exec"), namespace)
        assert_same_output(capsys.readouterr().out, shown)
    plt.close("all")
    assert namespace["cmr"] is cmr


def printed_by(notebook):
    outputs = (output for cell in notebook.cells for output in cell.get("outputs", ()))
    return "".join(output["text"] for output in outputs if output.get("name") == "stdout")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["spreadsheet", "terns"])
def test_notebooks_run_draw_and_print_what_is_stored(name, tmp_path):
    notebook = nbformat.read(ROOT / f"docs/notebooks/{name}.ipynb", as_version=4)
    stored = printed_by(notebook)
    NotebookClient(notebook, timeout=400, resources={"metadata": {"path": tmp_path}}).execute()
    assert_same_output(printed_by(notebook), stored, slack=0.03)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", ()) for output in outputs)
    assert not re.findall(
        r"(?<!Data)Warning", "".join(output.get("text", "") for output in outputs)
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda x: x.name)
def test_links_lead_somewhere(page):
    prose = CODE.sub("", page.read_text())
    for target, anchor in re.findall(r"\]\(([\w./]+)(?:#([\w-]+))?\)", prose):
        assert (page.parent / target).exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in headings]


def test_every_public_name_is_listed_and_documented():
    listed = (ROOT / "docs/api.md").read_text()
    assert not [name for name in cmr.__all__ if f"`{name}`" not in listed]
    reference = (ROOT / "docs/reference.rst").read_text()
    assert set(cmr.__all__) <= set(re.findall(r"bayes_cmr\.(\w+)", reference))
    things = [getattr(x, name) for x in (cmr, cmr.classical, cmr.datasets) for name in x.__all__]
    methods = [
        x
        for kind in things
        if inspect.isclass(kind)
        for name, x in inspect.getmembers(kind, inspect.isfunction)
        if name[0] != "_"
    ]
    assert not [x for x in things + methods if not inspect.getdoc(x)]
