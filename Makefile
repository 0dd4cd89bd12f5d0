PYTHON ?= python3
VENV ?= .venv
TESTS ?= tests
BIN := $(VENV)/bin
# Each worker gets one BLAS thread, since threads that wait for a busy core are very slow.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile

.PHONY: compile-for-gpu demo test test-accelerator test-default-flags test-devices test-manual test-slow lint docs bench

# Each target installs what it needs into the virtual environment, once.
.PRECIOUS: $(VENV)/.has-%
$(VENV)/.has-%: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile --editable ".$(if $(filter base,$*),,[$*])"
	touch $@

demo: $(VENV)/.has-base
	$(BIN)/python examples/mpc.py

test: $(VENV)/.has-test
	$(PYTEST) -m "not accelerator and not manual and not devices and not slow" $(TESTS)

test-slow: $(VENV)/.has-test
	$(PYTEST) -m slow $(TESTS)

test-default-flags: $(VENV)/.has-test
	$(PYTEST) -m default_flags --dist load tests/test_default_flags.py

test-devices: $(VENV)/.has-test
	$(PYTEST) -m devices --dist load tests/test_devices.py

# The CUDA plugin has an environment of its own, where JAX is the newest that installs.
test-accelerator:
	$(MAKE) compile-for-gpu VENV=.venv-accelerator PYTHON="$$(.ci/newest-python)"

# The plugin can lag behind JAX. Unless it comes first, pip then tries every old release of JAX.
$(VENV)/.has-plugin:
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --no-compile "jax[cuda13-local]>=0.10"
	touch $@

compile-for-gpu: $(VENV)/.has-plugin $(VENV)/.has-test-accelerator
	$(PYTEST) --dist load tests/accelerator

# Everything that a reader can copy: docstrings, the README, the manual, examples and notebooks.
test-manual: $(VENV)/.has-dev
	$(PYTEST) --doctest-modules jaxgp
	PATH="$(abspath $(BIN)):$$PATH" $(PYTEST) -m manual --dist load tests/test_manual.py

lint: $(VENV)/.has-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

docs: $(VENV)/.has-dev
	$(BIN)/mkdocs build --strict

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks.speed --write
