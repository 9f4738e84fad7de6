# Each target sets up what it needs in .venv. Python 3.11 or later: make PYTHON=python3.12 ...
PYTHON ?= python3
BIN := .venv/bin

.PHONY: sweep test lint figures

sweep: .venv/base
	$(BIN)/smodjax sweep $(FLAGS)

test: .venv/dev
	PYTHONDONTWRITEBYTECODE= $(BIN)/python -m pytest -n auto --maxprocesses=4 --dist=worksteal -q $(FLAGS)

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

figures: .venv/dev
	$(BIN)/python -m experiments.paper $(FLAGS)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "smodjax needs Python 3.11 or later: set PYTHON.")'
	$(PYTHON) -m venv .venv

.venv/base: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

# The tests import a small part of these packages. So pip compiles no bytecode, and `test` clears
# PYTHONDONTWRITEBYTECODE to keep what it compiles.
.venv/dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable '.[dev]'
	touch $@ .venv/base
