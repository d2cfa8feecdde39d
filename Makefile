VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.installed
TESTS := OPENBLAS_NUM_THREADS=1 BAYESTAIL_THREADS=1 $(BIN)/pytest -q -n 2 --dist loadfile

.PHONY: demo test test-slow lint notebooks wheel docs setup

demo: $(READY)
	$(BIN)/bayestail fit example:health-breaches --threshold 10000 --upper-bound 3.2e8 --seed 1

test: $(READY)
	$(TESTS) -m "not slow"

test-slow: $(READY)
	$(TESTS) -m slow

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

notebooks: $(READY)
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/pytest -q -n 2 --nbmake --nbmake-timeout 900 $(NOTEBOOK_FLAGS) notebooks

wheel: $(READY)
	rm -rf dist
	$(BIN)/pip wheel --quiet --no-deps --wheel-dir dist .
	sh scripts/check-install dist/*.whl

docs: $(READY)
	$(BIN)/python scripts/write_docs.py

setup: $(READY)

$(READY): pyproject.toml constraints.txt
	@test -x $(BIN)/pip || sh scripts/make-venv $(VENV)
	@echo "Installing into $(VENV); this takes a minute or two the first time."
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	@touch $@
