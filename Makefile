PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = $(BIN)/python -m pytest -n 2 --dist worksteal

.PHONY: demo test test-slow test-all validate lint wheel paper bench accuracy fits

demo: $(VENV)/.base
	$(BIN)/python -m experiments.demo

test: $(VENV)/.test
	$(PYTEST) -m "not slow and not validation"

test-slow: $(VENV)/.test
	$(PYTEST) -m "slow and not validation"

test-all: test test-slow

validate: $(VENV)/.test
	$(PYTEST) -m validation

# With the oldest release of each dependency that pyproject.toml allows.
wheel:
	work=$$(mktemp -d) && trap 'rm -rf "$$work"' EXIT && $(PYTHON) -m venv "$$work/env" && \
	"$$work/env/bin/python" -m pip wheel --quiet --no-deps --wheel-dir "$$work" . && cd "$$work" && \
	env/bin/python -m pip install --quiet --disable-pip-version-check ./*.whl \
		$$(sed -n '/^dependencies/,/^]/s/ *"\(.*\)>=\(.*\)",/\1==\2/p' "$(CURDIR)/pyproject.toml") && \
	XDG_CACHE_HOME="$$work" env/bin/python "$(CURDIR)/.ci/check_wheel.py" "$(CURDIR)/docs/synthetic_chain.csv"

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

paper: $(VENV)/.base
	$(BIN)/python -m experiments.paper

bench: $(VENV)/.bench
	$(BIN)/python -m experiments.bench $(ROWS)

accuracy: $(VENV)/.base
	$(BIN)/python -m experiments.accuracy

fits: $(VENV)/.base
	$(BIN)/python -m experiments.real_fits
	$(BIN)/python -m experiments.rough_fit
	$(BIN)/python -m experiments.mixing

$(VENV)/.base: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: set PYTHON")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	@touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.bench: $(VENV)/.%: $(VENV)/.base
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[$*]'
	@touch $@
