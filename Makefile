PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: demo test lint soak bench clean

demo: $(VENV)/.with-run
	@sh config/demo.sh $(BIN)

test: $(VENV)/.with-test
	$(BIN)/pytest -q --numprocesses=3 --dist=worksteal $(ARGS)

lint: $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

soak: $(VENV)/.with-test
	SOAK=full $(BIN)/pytest -v -s --timeout=3600 tests/soak $(ARGS)

bench: $(VENV)/.with-bench
	$(BIN)/python -m tests.bench $(ARGS)

clean:
	rm -rf $(VENV) .demo build dist *.egg-info

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "triggerd needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV) || { rm -rf $(VENV); exit 1; }

$(VENV)/.with-run: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	@touch $@

$(VENV)/.with-%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable '.[$*]'
	@touch $@
