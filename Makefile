PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# make test MARKS="" also runs the slow tests.
MARKS ?= not slow

.PHONY: run test test-lowest lint benchmark

# make run ARGS="--port 8600 --no-browser"
run: $(VENV)/.app
	$(BIN)/swcore dashboard $(ARGS)

test: $(VENV)/.test
	$(BIN)/swcore compile
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile -m "$(MARKS)" $(ARGS)

# A quick subset, in an environment of its own with the lowest version of each dependency.
LOWEST ?= .venv-lowest
LOWEST_TESTS = tests/core/test_core_reference.py tests/reading/test_file_formats.py \
	tests/planning/test_power_published.py tests/app/test_jobs.py tests/app/test_analyse_page.py \
	tests/app/test_simulate_page.py

test-lowest:
	$(PYTHON) -m venv $(LOWEST)
	sed 's/>=/==/; s/,<.*//' requirements.txt > $(LOWEST)/lowest.txt
	$(LOWEST)/bin/python -m pip install --quiet -r $(LOWEST)/lowest.txt pytest hypothesis psutil
	NUMBA_CACHE_DIR=$(LOWEST)/compiled $(LOWEST)/bin/python -m pytest -m "not slow" $(LOWEST_TESTS)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

benchmark: $(VENV)/.test
	for script in agreement engines everyday planning stress ouyang_study dashboard workshop; do $(BIN)/python benchmarks/$$script.py || exit 1; done

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "swcore needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.app: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

$(VENV)/.test: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[test]"
	touch $@ $(VENV)/.app

$(VENV)/.lint: $(VENV)/.test
	$(BIN)/python -m pip install --quiet -e ".[lint]"
	touch $@
