PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint requirements.lock
WORKERS := -n 2 --dist worksteal

.PHONY: demo test integration lint docs install lock lowest rivals

demo: .venv/base
	$(BIN)/saddlelab sweep compare_bilinear

install: .venv/base

test: .venv/test
	$(BIN)/python -m pytest $(WORKERS)

# Needs Chromium, TeX Live and PostgreSQL's server programs; .ci/run installs them.
integration: .venv/dev docs
	$(BIN)/python -m pytest $(WORKERS) -m integration

# A warning, such as a broken link, fails the build. Open build/site/index.html afterwards.
docs: .venv/dev
	$(BIN)/python docs/generate.py
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env docs build/site

# Computes the suites' stored rivals that are stale or missing, on all cores. It resumes.
rivals: .venv/base
	$(BIN)/python -m saddlelab.lab.regenerate

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

# The tests, at the lowest version of each dependency that pyproject.toml allows.
lowest:
	$(PYTHON) -m venv --clear .venv-lowest
	sed -n 's/^    "\([a-z-]*[a-z2]\)>=\([^,"]*\).*/\1==\2/p' pyproject.toml > .venv-lowest/bounds.txt
	.venv-lowest/bin/pip install --quiet --constraint .venv-lowest/bounds.txt --editable '.[test]'
	.venv-lowest/bin/python -m pytest $(WORKERS)

# Pins what is installed. The build tag comes off, so that any build of that torch will do.
lock: .venv/dev
	$(BIN)/python -m pip freeze --exclude-editable | sed 's/+cpu$$//' > requirements.lock

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/base: pyproject.toml requirements.lock | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

.venv/test .venv/dev: .venv/%: pyproject.toml requirements.lock | $(BIN)/python
	$(INSTALL) --editable '.[$*]'
	$(BIN)/python -m compileall -q src  # or, with PYTHONDONTWRITEBYTECODE, each test's process would
	touch $@ .venv/base
