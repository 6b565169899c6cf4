# Every target sets up its own environment in .venv; all it needs is Python 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Most of the tests' time is compiling, so their processes share what they have compiled.
SHARE := JAX_COMPILATION_CACHE_DIR=$(abspath $(VENV))/jax-cache JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS=0
PYTEST := $(SHARE) $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile

.PHONY: demo test test-reference lint notebooks check-package bench accuracy clean

demo: $(VENV)/.core
	$(BIN)/eqjax test --example --mean free

test: $(VENV)/.test
	$(PYTEST) -m "not shared"

# Real data against nlme and lavaan, and the papers' tables; these skip without the folder ../shared.
test-reference: $(VENV)/.test
	$(PYTEST) -m shared --dist load -rs

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Add SAVE=--inplace to store the outputs.
notebooks: $(VENV)/.dev
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/jupyter execute --timeout 900 $(SAVE) notebooks/*.ipynb

check-package: $(VENV)/.dev
	bash .ci/check-package $(abspath $(BIN))/python

bench: $(VENV)/.core
	$(BIN)/python -m benchmarks.throughput
	$(BIN)/python -m benchmarks.breakdown
	$(BIN)/python -m benchmarks.latency
	$(BIN)/python -m benchmarks.large_input

accuracy: $(VENV)/.core
	$(BIN)/python -m benchmarks.calibration
	$(BIN)/python -m benchmarks.coverage

clean:
	rm -rf $(VENV) build dist

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.test $(VENV)/.dev: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
