PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint types bench .typecheck

demo: $(VENV)/.has-core
	$(BIN)/lossmap demo -o demo --overwrite

test: $(VENV)/.has-dev
	$(BIN)/pytest

lint: $(VENV)/.has-dev .typecheck
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PYTHONPATH=.typecheck $(BIN)/lint-imports --no-cache

types: $(VENV)/.has-dev .typecheck
	MYPYPATH=.typecheck $(BIN)/mypy -p lossmap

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

$(VENV)/.has-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/.has-core
