PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint validate benchmark

demo: $(VENV)/has-run
	$(BIN)/sakino compare covid --out results

test: $(VENV)/has-test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile

# mypy and import-linter follow folders on disk, so they are shown the package as it installs.
lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build && $(BIN)/python -m pip install -q --no-deps --target build/installed .
	$(BIN)/mypy build/installed/sakino
	cd build/installed && $(abspath $(BIN))/lint-imports --config ../../pyproject.toml
	rm -rf build

validate: $(VENV)/has-test
	$(BIN)/python -m validation

# GillesPy2 builds its solver with the `scons` that it finds on PATH.
benchmark: $(VENV)/has-benchmark
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m benchmarks

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "sakino needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".$(if $(filter run,$*),,[$*])"
	@touch $@
