# Each target does its own set-up in .venv. It needs Python 3.11+ and a C compiler.
PYTHON ?= python3
FUZZ_SECONDS ?= 600
BIN := .venv/bin
INSTALL := STREAMPIPE_COMPILED_IN_PLACE=1 $(BIN)/pip install --quiet --constraint constraints.txt
COMPILED := $(shell find streampipe -name '*.pyx' -o -name '*.pxd' -o -name '*.h')

.PHONY: incident demo test lint docs crashes fuzz fuzz-short bench soak clean

incident: .venv/compiled .venv/extra-dashboard
	$(BIN)/streampipe demo

demo: .venv/compiled
	$(BIN)/streampipe run configs/demo.yaml

test: .venv/compiled .venv/extra-test
	$(BIN)/pytest --numprocesses 2 --dist worksteal

lint: .venv/compiled .venv/extra-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PATH="$(BIN):$$PATH" $(BIN)/cython-lint $(filter-out %.h,$(COMPILED))
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/compiled
	$(BIN)/python -m streampipe.config.reference --write

crashes: .venv/compiled .venv/extra-test
	KILLED_RUNS=50 $(BIN)/pytest tests/runtime/test_crashes.py
	KILLED_RUNS=50 $(BIN)/pytest tests/history -k killed

fuzz: .venv/compiled .venv/extra-test
	$(BIN)/python -m fuzz --seconds $(FUZZ_SECONDS)

fuzz-short: .venv/compiled .venv/extra-test
	$(BIN)/python -m fuzz

bench: .venv/compiled .venv/extra-test .venv/extra-bench
	$(BIN)/python -m benchmarks

soak: .venv/compiled .venv/extra-test
	$(BIN)/python -m benchmarks.soak

clean:
	rm -rf .venv build dist *.egg-info
	find streampipe -name '*.so' -delete

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/tools: constraints.txt | $(BIN)/pip
	$(INSTALL) --upgrade pip setuptools Cython
	touch $@

.venv/compiled: .venv/tools pyproject.toml setup.py $(COMPILED)
	$(BIN)/python setup.py --quiet build_ext --inplace
	$(INSTALL) --no-build-isolation --editable .
	touch $@

.venv/extra-%: .venv/compiled
	$(INSTALL) --no-build-isolation --editable '.[$*]'
	touch $@
