"""The package, installed in new environments outside the checkout."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
COMPILING = "bayes_cmr is compiling code that this model needs, and will keep it for next time."
SCRIPT = """
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
import bayes_cmr as cmr

if __name__ == "__main__":
    assert "site-packages" in cmr.__file__
    model = cmr.recruitment(cmr.datasets.roseate_terns_2002(), first_age=3, full_age=5)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        fit = cmr.fit_all({"terns": model}, seed=1, executor=pool, progressbar=False)["terns"]
    fit.save("terns.nc")
    fit.report("terns.html")
    print(cmr.load("terns.nc").cross_check()["difference"][:1].abs().lt(0.5).all(), fit.loo().n)
"""


def interpreter(version):
    """The path of a Python of that version, if there is one."""
    name, settings = shutil.which(f"python{version}"), os.environ | {"PYENV_VERSION": version}
    found = name and subprocess.run(
        [name, "-c", "import sys; print(sys.executable)"],
        env=settings,
        capture_output=True,
        text=True,
    )
    if not found or found.returncode:
        pytest.skip(f"Python {version} is not installed")
    return found.stdout.strip()


def read_only(folder):
    """The start of a command that cannot write to a folder, even as root."""
    if os.geteuid():
        subprocess.run(["chmod", "-R", "a-w", folder], check=True)
        return []
    mount = f'{shutil.which("mount")} --bind -o ro "$0" "$0" && exec "$@"'
    return [shutil.which("unshare"), "--mount", shutil.which("sh"), "-c", mount, folder]


@pytest.mark.slow
@pytest.mark.parametrize(("version", "source"), [("3.12", "wheel"), ("3.13", "git")])
def test_it_fits_the_terns_read_only_and_without_a_compiler(version, source, tmp_path):
    subprocess.run([interpreter(version), "-m", "venv", tmp_path / "env"], check=True)
    python, target = tmp_path / "env/bin/python", f"git+{ROOT.as_uri()}"
    if source == "wheel":
        subprocess.run(
            [python, "-m", "pip", "wheel", "-q", "--no-deps", "-w", tmp_path, ROOT], check=True
        )
        (target,) = tmp_path.glob("*.whl")
    subprocess.run([python, "-m", "pip", "install", "-q", target], check=True)
    (tmp_path / "script.py").write_text(SCRIPT)
    (tmp_path / "home").mkdir()
    done = subprocess.run(
        [*read_only(tmp_path / "env"), python, "script.py"],
        cwd=tmp_path,
        env={"HOME": str(tmp_path / "home"), "PATH": str(python.parent)},
        capture_output=True,
        text=True,
    )
    assert done.stdout == "True 3814\n"
    assert set(done.stderr.splitlines()) == {COMPILING}  # once from each process
    assert "<h2>Estimates</h2>" in (tmp_path / "terns.html").read_text()
    assert list((tmp_path / "home").rglob("*.nbi"))


def test_make_stops_plainly_on_python_3_11(tmp_path):
    for name in ("Makefile", "pyproject.toml"):
        shutil.copy(ROOT / name, tmp_path)
    done = subprocess.run(
        ["make", "demo", f"PYTHON={interpreter('3.11')}"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert done.returncode and "needs Python 3.12 or newer" in done.stderr
    assert not (tmp_path / ".venv").exists()
