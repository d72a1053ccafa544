# `make demo` and `make test` need only Python 3.11 or newer. They create the environment.
PYTHON ?= python3
VENV ?= .venv
# Which of the slow tests `make test-slow` runs. TESTS may name files or folders.
SLOW ?= not release
BIN := $(VENV)/bin

# Bytecode is written once, and only for the modules that are imported.
export PIP_COMPILE := false
unexport PYTHONDONTWRITEBYTECODE

# Each test worker keeps to one thread, so that two of them do not fight over two cores.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadgroup

.PHONY: demo test test-slow test-oldest test-all lint docs figures lab bench

demo: $(VENV)/.has-test
	$(BIN)/gibbsmith demo

test: $(VENV)/.has-test
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.has-dev
	$(PYTEST) -m "slow and $(SLOW)" $(TESTS)

# The check before a release: all that CI runs, and all that it leaves out.
test-all:
	bash .ci/run all

# Tests with every dependency at its lower bound. It needs Python 3.11.
test-oldest: .venv-oldest/.has-oldest
	$(PYTEST:$(BIN)/%=.venv-oldest/bin/%) -m "not slow or (both_stacks and not release)" $(TESTS)

.venv-oldest/.has-oldest: pyproject.toml
	$(PYTHON) -m venv .venv-oldest
	sed -n '/^dependencies/,/^dev =/p' pyproject.toml | grep -oE '"[a-z0-9-]+>=[0-9.]+' \
		| sed 's/"//; s/>=/==/' > .venv-oldest/bounds.txt
	.venv-oldest/bin/python -m pip install --quiet -c .venv-oldest/bounds.txt --editable '.[test]'
	touch $@

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.has-dev
	$(BIN)/mkdocs build --strict

figures: $(VENV)/.has-test
	$(BIN)/python docs/examples.py

lab: $(VENV)/.has-notebooks
	$(BIN)/jupyter lab notebooks

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "gibbsmith needs Python 3.11 or newer: try make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
