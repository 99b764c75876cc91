# Each target makes the virtual environment that it needs. For another Python:
#   make test PYTHON=python3.13 VENV=.venv-3.13
PYTHON ?= python3
VENV ?= .venv
# Extra requirements for the tests, such as PIN=cachetools==5.3.0.
PIN ?=
# Options for pytest in `make test`, such as TESTS='-m "not slow"'.
TESTS ?=
# A trace for `make demo` and `make bench`.
TRACE ?=
# The cache's size in `make demo`. By default it is chosen to suit the trace.
MAXSIZE ?=

BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check

.PHONY: test test-valkey test-oldest-redis test-pyodide demo lint bench clean

test: $(VENV)/.has-test
	$(BIN)/python -m pytest $(TESTS)

test-valkey: $(VENV)/.has-test $(VENV)/.has-test-valkey
	FAIRSHARE_TEST_SERVER=valkey $(BIN)/python -m pytest $(patsubst %,tests/redis/test_%.py,contract faults recovery)

# The redis-py that pyproject.toml gives as the least, in a folder that hides the installed one.
test-oldest-redis: $(VENV)/.has-test
	$(INSTALL) --upgrade --target $(VENV)/oldest-redis redis==$(shell sed -n 's/^redis = ."redis>=\([0-9.]*\).*/\1/p' pyproject.toml)
	PYTHONPATH=$(abspath $(VENV))/oldest-redis $(BIN)/python -m pytest tests/redis

# Python 3.14, as npm's pyodide has it. Only pure Python packages can be imported there.
test-pyodide: $(VENV)/.has-test-pyodide
	$(BIN)/npm install --silent --prefix $(VENV)/pyodide pyodide@314
	$(INSTALL) --upgrade --target $(VENV)/pyodide/site-packages --python-version 3.14 --platform any --only-binary :all: \
		cachetools typing-extensions pytest pytest-asyncio hypothesis anyio freezegun
	$(INSTALL) --upgrade --target $(VENV)/pyodide/site-packages django flask-login  # MarkupSafe falls back to pure Python
	$(BIN)/node tests/pyodide/run.mjs $(VENV)/pyodide

demo: $(VENV)/.has-core
	@$(BIN)/python examples/noisy_neighbour.py $(TRACE) $(if $(MAXSIZE),--maxsize $(MAXSIZE))

lint: $(VENV)/.has-test $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy fairshare_cache tests/typing
	$(BIN)/pyright --pythonpath $(BIN)/python
	$(BIN)/python -m tests.redis.lint_scripts

bench: $(VENV)/.has-bench
	$(BIN)/python benchmarks/speed.py $(TRACE)
	$(BIN)/python benchmarks/scale.py
	$(BIN)/python benchmarks/service.py
	$(BIN)/python benchmarks/service_latency.py

clean:
	rm -rf .venv .venv-* dist .hypothesis .mypy_cache .pytest_cache .ruff_cache

$(VENV)/pyvenv.cfg:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: set PYTHON=")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-core: pyproject.toml | $(VENV)/pyvenv.cfg
	$(INSTALL) --editable .
	@touch $@

$(VENV)/.has-%: pyproject.toml | $(VENV)/pyvenv.cfg
	$(INSTALL) --editable '.[$*]' $(PIN)
	@touch $@
