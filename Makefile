# Each target makes the virtual environment that it needs. For another Python:
#   make test PYTHON=python3.13 VENV=.venv-3.13
PYTHON ?= python3
VENV ?= .venv
# Options for pytest in `make test` and `make test-compiled`, such as TESTS='-m "not slow"'.
TESTS ?=
# The extra that those two install. test-core is enough for the cache itself, and installs on free-threaded Python.
EXTRA ?= test
# What `make test-compiled` installs: this folder, or a wheel from `make dist`.
COMPILE ?= .
# A trace for `make demo` and `make bench`.
TRACE ?=
# The cache's size in `make demo`. By default it is chosen to suit the trace.
MAXSIZE ?=

BIN := $(VENV)/bin
# Bytecode is made for only what is imported, and then kept, since the tests start many interpreters.
PIP_INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile
unexport PYTHONDONTWRITEBYTECODE
INSTALL := FAIRSHARE_CACHE_PURE=1 $(PIP_INSTALL)
# The compiled build has a folder of its own, where it cannot hide the source.
COMPILED := $(abspath $(VENV))/compiled

.PHONY: test test-compiled test-valkey test-oldest-redis test-oldest-cachetools test-pyodide test-dist
.PHONY: demo lint bench dist clean

test: $(VENV)/.has-$(EXTRA)
	$(BIN)/python -m pytest $(TESTS)

test-compiled: $(VENV)/.has-$(EXTRA) $(COMPILED)/fairshare_cache
	cd $(COMPILED) && rm -rf tests docs examples benchmarks
	cp -R tests docs examples benchmarks pyproject.toml hatch_build.py LICENSE *.md $(COMPILED)
	cd $(COMPILED) && PYTHONPATH=$(COMPILED) $(abspath $(BIN))/python -m pytest $(TESTS)

test-valkey: $(VENV)/.has-test
	FAIRSHARE_REQUIRE_REDIS=1 FAIRSHARE_TEST_SERVER=valkey-server \
		$(BIN)/python -m pytest $(patsubst %,tests/redis/test_%.py,contract faults recovery)

# These test the scripts, the keys or the decorator, in requests that the others send too.
BLIND_TO_THE_CLIENT := bounded_work deploys differential keys layout_sample loading oracle processes unequal_arguments

# The redis-py that pyproject.toml gives as the least, in a folder that hides the installed one.
test-oldest-redis: $(VENV)/.has-test
	$(INSTALL) --upgrade --target $(VENV)/oldest-redis redis==$(shell sed -n 's/^redis = ."redis>=\([0-9.]*\).*/\1/p' pyproject.toml)
	PYTHONPATH=$(abspath $(VENV))/oldest-redis $(BIN)/python -m pytest -m "not slow" tests/redis \
		$(patsubst %,--ignore=tests/redis/test_%.py,$(BLIND_TO_THE_CLIENT))

test-oldest-cachetools: $(VENV)/.has-test
	$(INSTALL) --upgrade --target $(VENV)/oldest-cachetools cachetools==$(shell sed -n 's/.*"cachetools>=\([0-9.]*\).*/\1/p' pyproject.toml)
	PYTHONPATH=$(abspath $(VENV))/oldest-cachetools $(BIN)/python -m pytest tests/decorator/test_migrating.py \
		$(patsubst %,tests/local/test_%.py,mapping contract lifetimes pickling) \
		tests/project/test_docs.py tests/redis/test_contract.py \
		-k "not (planning.md or TestAsynchronous)"

# Only pure Python packages can be imported in Pyodide.
test-pyodide: $(VENV)/.has-core
	npm install --silent --prefix $(VENV)/pyodide pyodide@314
	$(INSTALL) --upgrade --target $(VENV)/pyodide/site-packages --python-version 3.14 --platform any --only-binary :all: \
		cachetools typing-extensions pytest pytest-asyncio hypothesis anyio freezegun
	$(INSTALL) --upgrade --target $(VENV)/pyodide/site-packages django flask-login  # MarkupSafe falls back to pure Python
	node tests/pyodide/run.mjs $(VENV)/pyodide

test-dist: dist
	$(BIN)/python -m tests.project.try_artefacts dist

# The second command makes the source archive, and the compiled wheel from that.
dist: $(VENV)/.has-dist
	rm -rf dist
	FAIRSHARE_CACHE_PURE=1 $(BIN)/python -m build --quiet --wheel
	FAIRSHARE_CACHE_PURE=0 $(BIN)/python -m build --quiet
	@ls dist/*-cp3*.whl >/dev/null || { echo "The compiled wheel could not be built."; exit 1; }

demo: $(VENV)/.has-core
	@$(BIN)/python examples/noisy_neighbour.py $(TRACE) $(if $(MAXSIZE),--maxsize $(MAXSIZE))

lint: $(VENV)/.has-test $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy fairshare_cache tests/typing
	npm install --silent --prefix $(VENV)/pyright pyright
	$(VENV)/pyright/node_modules/.bin/pyright --pythonpath $(BIN)/python
	$(BIN)/python -m tests.redis.lint_scripts

bench: $(VENV)/.has-bench $(COMPILED)/fairshare_cache
	PYTHONPATH=$(COMPILED) $(BIN)/python benchmarks/speed.py $(TRACE)
	PYTHONPATH=$(COMPILED) $(BIN)/python benchmarks/scale.py
	PYTHONPATH=$(COMPILED) $(BIN)/python benchmarks/slots.py
	$(BIN)/python benchmarks/speed.py $(TRACE)
	$(BIN)/python benchmarks/scale.py
	$(BIN)/python benchmarks/slots.py
	$(BIN)/python benchmarks/service_latency.py
	$(BIN)/python benchmarks/service.py

clean:
	rm -rf .venv .venv-* dist .hypothesis .mypy_cache .pytest_cache .ruff_cache

$(VENV)/pyvenv.cfg:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: set PYTHON=")'
	$(PYTHON) -m venv $(VENV)

$(COMPILED)/fairshare_cache: hatch_build.py $(shell find fairshare_cache -type f ! -name '*.pyc') | $(VENV)/.has-core
	rm -rf $(COMPILED)
	FAIRSHARE_CACHE_PURE=0 $(PIP_INSTALL) --no-deps --target $(COMPILED) $(COMPILE)
	@cd $(COMPILED) && $(abspath $(BIN))/python -c 'import fairshare_cache as f; assert f.COMPILED' || \
		{ rm -rf $(COMPILED); echo "It did not compile. To see why: pip wheel --verbose --no-deps ."; exit 1; }

$(VENV)/.has-core: pyproject.toml | $(VENV)/pyvenv.cfg
	$(INSTALL) --editable .
	@touch $@

$(VENV)/.has-%: pyproject.toml | $(VENV)/pyvenv.cfg
	$(INSTALL) --editable '.[$*]'
	@touch $@ $(VENV)/.has-core
