# Each target sets up what it needs in .venv. Python 3.11 or later: make PYTHON=python3.12 ...
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := PYTHONDONTWRITEBYTECODE= $(BIN)/python -m pytest -n auto --maxprocesses=4 --dist=worksteal -q
LOWEST_TESTS := smodjax tests/problems tests/files/test_tables.py tests/files/test_images.py \
	tests/_compile/test_kernel.py tests/sweeps/test_storage.py tests/sweeps/test_plots.py \
	tests/solve/test_scales.py::test_the_unit_of_the_response

.PHONY: sweep test test-thorough test-fresh test-slow test-lowest lint figures tpu

sweep: $(VENV)/base
	$(BIN)/smodjax sweep $(FLAGS)

test: $(VENV)/dev
	$(PYTEST) -m "not slow and not thorough and not fresh" $(FLAGS)

test-thorough: $(VENV)/dev
	$(PYTEST) -m "thorough and not slow" $(FLAGS)

# The README and the notebooks, each as a new user installs it.
test-fresh: $(VENV)/dev
	$(PYTEST) -m fresh tests/test_docs.py tests/test_notebooks.py $(FLAGS)

test-slow: $(VENV)/dev
	$(PYTEST) -m slow $(FLAGS)

# A quick part of the tests with every dependency at its lower bound. Give it a VENV of its own.
test-lowest: $(VENV)/lowest
	$(PYTEST) -m "not slow" $(LOWEST_TESTS) $(FLAGS)

lint: $(VENV)/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

figures: $(VENV)/dev
	$(BIN)/python -m experiments.paper $(FLAGS)

# Compiles for a TPU, which need not be there. Only this command sees libtpu, and it has no network.
tpu: $(VENV)/libtpu
	PYTHONPATH=$< unshare -n$(if $(filter 0,$(shell id -u)),,r) \
		$(BIN)/python -m experiments.compile_for_tpu $(FLAGS)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "smodjax needs Python 3.11 or later: set PYTHON.")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/base: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

# The tests import a small part of these packages. So pip compiles no bytecode, and the tests clear
# PYTHONDONTWRITEBYTECODE to keep what they compile.
$(VENV)/dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable '.[dev]'
	touch $@ $(VENV)/base

$(VENV)/libtpu: $(VENV)/base
	rm -rf $@
	$(BIN)/pip install --quiet --no-deps --target $@ \
		"$$(sed -n 's/^Requires-Dist: \(libtpu.*\); extra == "tpu"/\1/p' $(VENV)/lib/*/site-packages/jax-*/METADATA)"

$(VENV)/lowest: pyproject.toml | $(BIN)/pip
	sed -n '/^dependencies/,/^]/s/ *"\(.*\)>=\([0-9.]*\).*/\1==\2/p' pyproject.toml > $(VENV)/bounds.txt
	$(BIN)/pip install --quiet --no-compile --constraint $(VENV)/bounds.txt --editable '.[data]' \
		clarabel pandas pytest pytest-xdist
	touch $@
