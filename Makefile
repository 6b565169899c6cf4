# Every target sets up its own environment in .venv; all it needs is Python 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
NEWEST ?= 3.13
BIN := $(VENV)/bin
# Most of the tests' time is compiling, so their processes share what they have compiled.
SHARE := EQJAX_CACHE_DIR=$(abspath $(VENV))/programs
PYTEST := $(SHARE) $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-slow test-oldest test-newest test-reference lint docs notebooks check-package check-gpu \
	check check-all bench bench-gpu accuracy clean

demo: $(VENV)/.core
	$(BIN)/eqjax test --example --mean free

test: $(VENV)/.test
	$(PYTEST) -m "not shared and not slow"

test-slow: $(VENV)/.test
	$(PYTEST) -m slow

# `make test` with every dependency at its lower bound. JAX's is the usual one, so the compiled programs are shared.
test-oldest: $(VENV)-oldest/.ready
	$(subst $(BIN),$(VENV)-oldest/bin,$(PYTEST)) -m "not shared and not slow"

# `make test` on the newest Python, which gets another JAX. PYENV_VERSION lets pyenv's shim find it.
test-newest:
	PYENV_VERSION=$(NEWEST) $(MAKE) VENV=$(VENV)-newest PYTHON=python$(NEWEST) test

# Real data against nlme and lavaan, and the papers' tables; these skip without the folder ../shared.
test-reference: $(VENV)/.test
	$(PYTEST) -m "shared and not slow" -rs

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual as a site, in build/docs. Any warning fails it.
docs: $(VENV)/.dev
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/docs

# Add SAVE=--inplace to store the outputs.
notebooks: $(VENV)/.dev
	$(SHARE) PATH="$(abspath $(BIN)):$$PATH" $(BIN)/jupyter execute --timeout 900 $(SAVE) notebooks/*.ipynb

check-package: $(VENV)/.dev
	bash .ci/check-package $(abspath $(BIN))/python

# Compiles for an A100 without one. The GPU's compiler (700 MB, Linux only) gets an environment of its own.
check-gpu: $(VENV)-gpu/.ready
	cuda=$$(echo $(abspath $(VENV))-gpu/lib/python*/site-packages/nvidia/cu13); \
	JAX_PLATFORMS=cpu PATH="$$cuda/bin:$$PATH" XLA_FLAGS="--xla_gpu_cuda_data_dir=$$cuda" \
	$(VENV)-gpu/bin/python .ci/check_gpu.py $(CASES)

# What every change must pass. `.ci/run` runs it from a fresh environment.
check: CASES = compound_symmetry covariates
check:
	$(MAKE) lint docs demo test test-reference
	$(MAKE) --jobs 2 --output-sync check-gpu notebooks check-package CASES="$(CASES)"

# For a redesign or a release: also the slow tests, the oldest and newest environments, and every GPU case.
check-all:
	$(MAKE) check CASES=
	$(MAKE) test-slow test-oldest test-newest
	XLA_FLAGS=--xla_force_host_platform_device_count=4 $(MAKE) bench-gpu PYTHON=$(BIN)/python

bench: $(VENV)/.core
	$(BIN)/python -m benchmarks.throughput
	$(BIN)/python -m benchmarks.breakdown
	$(BIN)/python -m benchmarks.tuning
	$(BIN)/python -m benchmarks.kinds_of_study
	$(BIN)/python -m benchmarks.release
	$(BIN)/python -m benchmarks.first_answer
	$(BIN)/python -m benchmarks.latency
	$(BIN)/python -m benchmarks.regression
	$(BIN)/python -m benchmarks.components
	$(BIN)/python -m benchmarks.treatment_effects speed
	$(BIN)/python -m benchmarks.planning
	$(BIN)/python -m benchmarks.large_input
	$(BIN)/python -m benchmarks.sweep

# Uses the JAX that PYTHON has, and so its devices.
bench-gpu: $(VENV)-device/.ready
	$(VENV)-device/bin/python -m benchmarks.devices

accuracy: $(VENV)/.core
	$(BIN)/python -m benchmarks.calibration
	$(BIN)/python -m benchmarks.coverage
	$(BIN)/python -m benchmarks.functions
	$(BIN)/python -m benchmarks.agreement
	$(BIN)/python -m benchmarks.rater_designs
	$(BIN)/python -m benchmarks.treatment_effects sizes calibrated
	$(BIN)/python -m benchmarks.matrices
	$(BIN)/python -m benchmarks.cluster_trials
	$(BIN)/python -m benchmarks.robustness

clean:
	rm -rf $(VENV) $(VENV)-device $(VENV)-gpu $(VENV)-oldest $(VENV)-newest build dist

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)-oldest/.ready: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python .ci/lower_bounds.py > $(@D)/bounds.txt
	$(@D)/bin/python -m pip install --quiet --constraint $(@D)/bounds.txt --editable ".[test]"
	touch $@

# It sees the packages of PYTHON, and adds those that are missing without changing that environment.
$(VENV)-device/.ready: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(PYTHON) -c "import site; print(*site.getsitepackages(), site.getusersitepackages(), sep='\n')" \
		> $$($(@D)/bin/python -c "import site; print(site.getsitepackages()[0])")/installed.pth
	$(@D)/bin/python -m pip install --quiet --editable .
	touch $@

$(VENV)-gpu/.ready: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --editable .
	version=$$($(@D)/bin/python -c "import jaxlib; print(jaxlib.__version__)"); \
	$(@D)/bin/python -m pip install --quiet jax-cuda13-pjrt==$$version jax-cuda13-plugin==$$version nvidia-cuda-nvcc
	touch $@

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.test $(VENV)/.dev: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
