# Choose the interpreter with, for example, `make test PYTHON=python3.13 VENV=.venv-3.13`.
# The default prefers 3.12 or later, for PyMC 6, on which the tests are quicker.
PYENV_ROOT ?= $(HOME)/.pyenv
PYTHON ?= $(shell for p in python3.13 python3.12 $(PYENV_ROOT)/versions/3.1[23].*/bin/python python3 python3.11; do \
	$$p -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && echo $$p && break; done)
VENV ?= .venv
TIERS ?= long or not long
BIN = $(VENV)/bin

.PHONY: demo test test-all test-marketing lint docs wheel-test

demo: $(VENV)/has-plot
	$(BIN)/python examples/eight_schools.py

test: $(VENV)/has-test
	$(BIN)/python -m pytest -n auto --dist worksteal -m "not long"

test-all: $(VENV)/has-test
	$(BIN)/python -m pytest -n auto --dist worksteal -m "$(TIERS)"

test-marketing: $(VENV)/has-marketing
	$(BIN)/python -m pytest tests/test_marketing.py tests/test_extras.py

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/has-dev
	$(BIN)/mkdocs build --strict

wheel-test: $(VENV)/has-dev
	$(BIN)/python .ci/installed.py $(INTO)

$(BIN)/python:
	$(or $(PYTHON),$(error pymc-hug needs Python 3.11 or later)) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
