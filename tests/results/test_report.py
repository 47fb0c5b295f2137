"""The report, as text and in a real browser."""

import html
import json
import os
import re
import shutil
import subprocess

import examples
import pymc as pm
import pytest

import bayes_cmr as cmr

ODD = '<script>document.title = "run"</script><img src="missing.png">{{ 7*7 }}'
LONG = "the_colony_on_the_far_side_of_the_northern_island_" * 3
SECTIONS = ["Data", "Convergence", "What is not estimable", "Sensitivity to the prior"]
SECTIONS += ["Goodness of fit", "Estimates"]
#: A page of the test's own, which opens the report at two widths and writes down what it finds.
PROBE = """<iframe src="report.html" width="1000"></iframe>
<iframe src="report.html" width="380"></iframe>
<script>onload = () => { document.body.textContent = JSON.stringify([0, 1].map(k => {
  const page = frames[k].document, root = page.documentElement;
  return {title: page.title, text: page.body.innerText, scripts: page.scripts.length,
    images: [...page.images].map(x => x.naturalWidth),
    overflow: root.scrollWidth - root.clientWidth,
    fetched: frames[k].performance.getEntriesByType("resource").length} })) }</script>"""


def text_of(result, path, **options):
    result.report(path, **options)
    return " ".join(html.unescape(re.sub("<[^>]*>", "", path.read_text())).split())


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    data = examples.data("cjs", releases=100, tau=0.4, covariates={"site": [ODD, LONG]})
    phi = cmr.Param("~ site + time", prior={"site": pm.Normal.dist(0, 0.02)})
    fit = examples.short_fit(cmr.cjs(data, phi=phi, p="~ time"), draws=40)
    path = tmp_path_factory.mktemp("report") / "report.html"
    return fit, path, text_of(fit, path, title=ODD)


def test_it_says_what_was_done_and_all_that_is_wrong(awkward):
    fit, _, text = awkward
    for words in [
        *SECTIONS,
        "These data are simulated",
        "Survival per unit time (phi) depended on site and time",
        "Normal(mean 0, SD 0.02) for the coefficient of site",
        "The prior of p was uniform between 0 and 1",
        "Raise draws",
        fit.gof().advice,
        "The prior matters for",
        f"{fit.summary()['estimate'][0]:.3f}",
    ]:
        assert words in text


def test_in_a_browser_text_stays_text_and_nothing_is_fetched(awkward, tmp_path):
    browser = next(
        filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None
    )
    if browser is None:
        pytest.skip("Chromium is not installed")
    probe = awkward[1].with_name("probe.html")
    probe.write_text(PROBE)
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += ["--disable-background-networking", "--disable-component-update"]
    flags += ["--allow-file-access-from-files", f"--user-data-dir={tmp_path}", "--dump-dom"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    done = subprocess.run(
        [browser, *flags, probe.as_uri()], capture_output=True, text=True, timeout=120
    )
    wide, narrow = json.loads(html.unescape(re.search("<body>(.*)</body>", done.stdout, re.S)[1]))
    for page in (wide, narrow):
        assert page["title"].startswith(ODD) and ODD in page["text"] and LONG in page["text"]
        assert page["scripts"] == page["fetched"] == page["overflow"] == 0
        assert len(page["images"]) == 4 and min(page["images"]) > 0


@pytest.mark.parametrize("family", examples.quick("prebreeding", "known_fate"))
def test_every_family_has_one_for_both_kinds_of_fit(family, tmp_path):
    model = examples.model(family)
    for result in (cmr.mle(model), examples.fit(model)):
        text = text_of(result, tmp_path / "a.html")
        assert all(name in text for name in [*SECTIONS, *result.summary()["parameter"]])
        assert ("c-hat" in text) == isinstance(result, cmr.MLE) != ("The prior of" in text)


def test_the_users_own_tables_are_added_as_text(tmp_path):
    result = cmr.mle(cmr.prebreeding(cmr.datasets.roseate_terns_1990()))
    annual = result.derive({ODD: lambda at: at("phi") ** (1 / 3)}, level=0.5)
    tables = {ODD: annual, "Models": cmr.compare({"constant": result})}
    text = text_of(result, tmp_path / "a.html", tables=tables)
    assert text.count(ODD) == 2 and f"parameterestimateselowerupper {ODD}0.5390.021" in text
    assert "constant1,349" in text


@pytest.mark.slow
@pytest.mark.parametrize("conditional", [False, True])
def test_it_names_the_likelihood_that_was_maximised(conditional, tmp_path):
    result = cmr.mle(examples.model("closed", conditional=conditional))
    assert ("likelihood was the full one" in text_of(result, tmp_path / "a.html")) != conditional
