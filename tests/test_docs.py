"""Every example in the manual runs, and its links and lists are complete."""

import inspect
import re
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import bayes_cmr as cmr

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
CODE = re.compile(r"```python\n(.*?)```", re.DOTALL)


@pytest.mark.filterwarnings("ignore:::distributed", "ignore::ResourceWarning")
@pytest.mark.parametrize(
    "page", [x for x in PAGES if CODE.search(x.read_text())], ids=lambda x: x.name
)
def test_examples_run_without_warnings(page, tmp_path, monkeypatch):
    import matplotlib.pyplot as plt

    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for block in CODE.findall(page.read_text()):
        exec(compile(block, page.name, "exec"), namespace)
    plt.close("all")
    assert namespace["cmr"] is cmr


def test_the_readme_shows_what_it_prints():
    text = PAGES[0].read_text()
    script = f"import matplotlib; matplotlib.use('Agg')\n{CODE.findall(text)[0]}"
    printed = subprocess.check_output(
        [sys.executable, "-c", script], text=True, stderr=subprocess.DEVNULL
    )
    shown = re.search(r"```text\n(.*?)```", text, re.DOTALL).group(1)
    ours, theirs = ([float(x) for x in re.findall(r"\d+\.?\d*", y)] for y in (printed, shown))
    assert ours == pytest.approx(theirs, abs=0.015)


@pytest.mark.parametrize(
    "path", sorted((ROOT / "docs/notebooks").glob("*.ipynb")), ids=lambda x: x.name
)
def test_notebooks_run_and_draw(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=400, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", ()) for output in outputs)
    assert not re.findall(
        r"(?<!Data)Warning", "".join(output.get("text", "") for output in outputs)
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda x: x.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([\w./]+)(?:#([\w-]+))?\)", page.read_text()):
        assert (page.parent / target).exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in headings]
    assert page == PAGES[0] or f"docs/{page.name}" in PAGES[0].read_text()


def test_every_public_name_is_listed_and_documented():
    listed = (ROOT / "docs/api.md").read_text()
    assert not [name for name in cmr.__all__ if f"`{name}`" not in listed]
    things = [getattr(x, name) for x in (cmr, cmr.classical, cmr.datasets) for name in x.__all__]
    methods = [
        x
        for kind in things
        if inspect.isclass(kind)
        for name, x in inspect.getmembers(kind, inspect.isfunction)
        if name[0] != "_"
    ]
    assert not [x for x in things + methods if not inspect.getdoc(x)]
