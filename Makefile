PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-examples test-all lint docs bench validate calibrate

demo: .venv/.installed
	$(BIN)/python case_studies/terns_2002.py

test: .venv/.installed-dev
	$(BIN)/python -m pytest -n 2 --dist loadfile

test-examples: .venv/.installed-dev
	$(BIN)/python -m pytest -n 2 -m slow tests/test_docs.py

test-all: .venv/.installed-dev
	$(BIN)/python -m pytest -m "slow or not slow"

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.installed-dev
	$(BIN)/sphinx-build --fail-on-warning --fresh-env --quiet docs build/docs
	@echo "Open build/docs/index.html"

bench: .venv/.installed
	$(BIN)/python tests/benchmarks/run.py --cold

calibrate: .venv/.installed
	$(BIN)/python tests/calibration.py
	$(BIN)/python tests/interval_coverage.py
	$(BIN)/python tests/averaging_weights.py

validate: .venv/.installed
	$(BIN)/python tests/validation.py

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 12) or sys.exit("bayes_cmr needs Python 3.12 or newer, and this is Python %d.%d. Install a newer one, then run: make $(MAKECMDGOALS) PYTHON=python3.12" % sys.version_info[:2])'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	@touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[dev]"
	@touch $@ .venv/.installed
