# Each target makes the environment that it needs, in this folder.
PYTHON ?= python3
BIN := .venv/bin
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal
# The current `aggregate` needs Python 3.12. An older Python gets an older release.
PEER_PYTHON ?= $(firstword $(foreach p,python3.13 python3.12,$(shell $(p) -c "print('$(p)')" 2>/dev/null)) $(PYTHON))

# Packages are installed uncompiled, which is quicker, and Python keeps what it then compiles.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all test-floors lint docs bench bench-short

demo: .venv/base
	mkdir -p demo
	$(BIN)/tailsum fit examples/fire_claims.csv --truncation 1 --output demo/fire.toml
	$(BIN)/tailsum report demo/fire.toml --title "Large fire claims" --unit millions --seed 1 \
		--output demo/fire.html --output demo/fire.xlsx

test: lint docs
	$(PYTEST) -m "not slow"

test-all: lint docs
	$(PYTEST)

# The oldest Matplotlib uses names that the newest pyparsing has deprecated.
test-floors: .venv-floors/ready
	OPENBLAS_NUM_THREADS=1 .venv-floors/bin/pytest -q -n auto --maxprocesses 4 -m "not slow" \
		-W ignore::pyparsing.warnings.PyparsingDeprecationWarning

lint: .venv/test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports
	$(BIN)/python tests/lint_names.py

docs: .venv/test
	$(BIN)/sphinx-build -q -W docs docs/_build

bench: .venv/test .venv-peers/ready
	$(BIN)/python gpu_bench/run.py --peer-python .venv-peers/bin/python

bench-short: .venv/test
	OPENBLAS_NUM_THREADS=1 $(BIN)/python gpu_bench/run.py --short

.venv/base: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -q "pip>=25.1"
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/test: .venv/base
	$(BIN)/python -m pip install -q --no-compile -e ".[dask,jax,workbooks]" --group test --group docs --group cuda-checks
	touch $@

.venv-floors/ready: pyproject.toml tests/floors.py
	$(PYTHON) -m venv --clear .venv-floors
	$(PYTHON) tests/floors.py > .venv-floors/pins.txt
	.venv-floors/bin/python -m pip install -q "pip>=25.1"
	.venv-floors/bin/python -m pip install -q --no-compile --only-binary :all: -r .venv-floors/pins.txt -e . --group test
	touch $@

.venv-peers/ready:
	$(PEER_PYTHON) -m venv .venv-peers
	.venv-peers/bin/python -m pip install -q aggregate gemact proteus-actuarial-library
	touch $@
