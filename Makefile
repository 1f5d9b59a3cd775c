PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Test processes: one for each core, up to four. WORKERS=0 runs the tests in pytest's own.
WORKERS ?= auto
PYTEST := $(BIN)/pytest --numprocesses=$(WORKERS) --maxprocesses=4 --dist=loadfile
LOWEST := build/lowest

.PHONY: demo test test-coverage lint types docs lowest bench .typecheck

demo: $(VENV)/.has-core
	$(BIN)/lossmap demo -o demo --overwrite

test: $(VENV)/.has-dev
	$(PYTEST)

test-coverage: $(VENV)/.has-dev
	$(PYTEST) --cov --cov-report=term --cov-report=html:build/coverage

lint: $(VENV)/.has-dev .typecheck
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PYTHONPATH=.typecheck $(BIN)/lint-imports --no-cache

types: $(VENV)/.has-dev .typecheck
	MYPYPATH=.typecheck $(BIN)/mypy -p lossmap

docs: $(VENV)/.has-dev .typecheck
	$(BIN)/mkdocs build --strict --config-file .mkdocs.yml

# An ordinary install, not an editable one, so that a file missing from the package shows too.
lowest:
	rm -rf $(LOWEST) build/lib
	$(PYTHON) -m venv $(LOWEST)
	$(PYTHON) .ci/lowest.py > $(LOWEST)/pins.txt
	$(LOWEST)/bin/python -m pip install --quiet --no-compile --constraint $(LOWEST)/pins.txt .
	$(LOWEST)/bin/python -c 'from lossmap import *'
	$(LOWEST)/bin/lossmap demo -o $(LOWEST)/demo

# Tools that read the source do not follow setuptools' package-dir, so they get the installed layout as links.
.typecheck:
	rm -rf .typecheck && mkdir -p .typecheck/lossmap
	ln -s $(CURDIR)/engine/* $(CURDIR)/kernels $(CURDIR)/datasets .typecheck/lossmap/

# The page is rewritten also when a benchmark misses its target, which still fails the run.
bench: $(VENV)/.has-dev
	rm -f .benchmarks/figures.json
	$(BIN)/pytest benchmarks $(if $(DATA),--data=$(DATA)) --figures=.benchmarks/figures.json -rs; \
	status=$$?; $(BIN)/python benchmarks/report.py .benchmarks/figures.json && exit $$status

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# An old pip takes minutes to find versions of the S3 test packages that agree.
$(VENV)/.has-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet 'pip>=26'
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/.has-core
