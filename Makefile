# Each target installs what it needs into $(VENV).
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test quick-test long-test newest oldest lint site outputs benchmark calibration a100 search

demo: $(VENV)/examples.installed
	$(BIN)/python examples/demo.py

test: $(VENV)/test.installed
	$(BIN)/python -m pytest -n 2 --dist loadfile -q -m "not long"

quick-test: $(VENV)/test.installed
	$(BIN)/python -m pytest -n 2 --dist loadfile -q -m "not long" tests/series tests/linalg tests/refit/test_contract.py \
	    tests/refit/test_rules.py tests/inference/test_bootstrap.py tests/stored tests/test_public.py tests/test_layout.py

long-test: $(VENV)/test.installed
	$(BIN)/python -m pytest -n 2 --dist loadfile -q -m long

# The tests of what depends on JAX's internals and XLA's options, on the newest JAX. That needs a newer Python than hoij does.
newest: NEWEST_PYTHON ?= $(shell .ci/newest-python)
newest: EXTRAS ?= sklearn,statsmodels
newest: TESTS ?= tests/jaxpr --ignore tests/jaxpr/test_solvers.py tests/runtime tests/refit/test_plan.py tests/problem/test_indexed.py
newest:
	$(or $(NEWEST_PYTHON),$(error The newest JAX needs Python 3.12 or later. Pass NEWEST_PYTHON=<its path>)) -m venv .venv-newest
	.venv-newest/bin/python -m pip install --quiet --no-compile --upgrade jax jaxlib pytest pytest-timeout pytest-xdist --editable ".[$(EXTRAS)]"
	.venv-newest/bin/python -m pytest -n 2 --dist loadfile -q -m "not long" $(TESTS)

# The tests, on the oldest version of each dependency that pyproject.toml allows.
oldest:
	$(PYTHON) -m venv .venv-oldest
	grep -oE '"[a-z_-]+>=[0-9.]+"' pyproject.toml | tr -d '"' | sed 's/>=/==/' > .venv-oldest/floors.txt
	.venv-oldest/bin/python -m pip install --quiet --constraint .venv-oldest/floors.txt --editable ".[test]"
	.venv-oldest/bin/python -m pytest -n 2 --dist loadfile -q -W "default::DeprecationWarning" $(TESTS)

lint: $(VENV)/lint.installed $(VENV)/examples.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The manual, as build/site/index.html. Any warning, such as that of a broken link, is an error.
site: $(VENV)/site.installed
	$(BIN)/python -m sphinx --fail-on-warning --fresh-env --quiet --builder html docs build/site

# Runs the manual's code, and writes what it prints and draws into the pages.
outputs: $(VENV)/test.installed
	$(BIN)/python -m tests.manual

benchmark: $(VENV)/benchmarks.installed
	$(BIN)/python -m benchmarks

calibration: $(VENV)/benchmarks.installed
	$(BIN)/python -m benchmarks.calibration
	$(BIN)/python -m benchmarks.calibration_groups
	$(BIN)/python -m benchmarks.calibration_sparse
	$(BIN)/python -m benchmarks.calibration_latent
	$(BIN)/python -m benchmarks.calibration_survival

# XLA's GPU compiler needs no GPU, only these packages. They get a folder of their own, where no other target sees them.
a100: $(VENV)/benchmarks.installed
	version=$$($(BIN)/python -c "import jaxlib; print(jaxlib.__version__)"); test -d $(VENV)/cuda-$$version || \
	$(BIN)/python -m pip install --quiet --no-deps --target $(VENV)/cuda-$$version \
	    jax-cuda12-plugin==$$version jax-cuda12-pjrt==$$version nvidia-cuda-nvcc-cu12; \
	JAX_PLATFORMS=cpu TF_CPP_MIN_LOG_LEVEL=2 PYTHONPATH=$(VENV)/cuda-$$version $(BIN)/python -m benchmarks.a100 $(JOBS)

search: $(VENV)/benchmarks.installed
	$(BIN)/python -m benchmarks.search

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# pip compiles to bytecode on one core, and `compileall` on all. Some packages ship files that do not compile.
$(VENV)/%.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	$(BIN)/python -m compileall -qq -j 0 $(VENV)/lib || true
	touch $@
