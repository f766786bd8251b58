PYTHON ?= python3
BIN := .venv/bin
PYTEST := -m pytest --numprocesses auto --maxprocesses 4
# Most installed modules are never imported. The others get their bytecode when they first are, and must keep it.
INSTALL := -m pip install --quiet --no-compile
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-lowest lint

demo: .venv/installed
	$(BIN)/csslm demo

# Compiling first spares each worker from doing it.
test: .venv/installed-test
	$(BIN)/csslm compile
	$(BIN)/python $(PYTEST) --dist loadfile

# The long random, statistical and many-process runs.
test-slow: .venv/installed-test
	$(BIN)/csslm compile
	$(BIN)/python $(PYTEST) --dist worksteal --slow

# The tests again, in an environment of its own, with each "name>=version" of pyproject.toml at exactly that version.
test-lowest:
	$(PYTHON) -m venv --clear .venv/lowest
	grep -oE '[a-z][a-z0-9-]*(\[[a-z,]*\])?>=[0-9.]+' pyproject.toml | grep -v hatchling \
		| sed -E 's/(\[.*\])?>=/==/' > .venv/lowest/versions.txt
	.venv/lowest/bin/python $(INSTALL) --constraint .venv/lowest/versions.txt --editable ".[test]"
	.venv/lowest/bin/csslm compile
	.venv/lowest/bin/python $(PYTEST) --dist loadfile

lint: .venv/installed-lint
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python $(INSTALL) --editable .
	touch $@

.venv/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python $(INSTALL) --editable ".[$*]"
	touch $@
