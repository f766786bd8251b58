PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-lowest lint

demo: .venv/installed
	$(BIN)/csslm demo

test: .venv/installed-test
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile

# The tests again, in an environment of its own, with each "name>=version" of pyproject.toml at exactly that version.
test-lowest:
	$(PYTHON) -m venv --clear .venv/lowest
	grep -oE '[a-z][a-z0-9-]*(\[[a-z,]*\])?>=[0-9.]+' pyproject.toml | grep -v hatchling \
		| sed -E 's/(\[.*\])?>=/==/' > .venv/lowest/versions.txt
	.venv/lowest/bin/python -m pip install --quiet --constraint .venv/lowest/versions.txt --editable ".[test]"
	.venv/lowest/bin/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile

lint: .venv/installed-lint
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
