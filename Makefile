PYTHON ?= python3
BIN := .venv/bin

.PHONY: book test test-all

book: .venv/installed
	$(BIN)/battnb build --quick

test: .venv/installed-for-tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/python -c "import battnb.library" # brings the generated modules up to date
	$(BIN)/mypy
	$(BIN)/pytest -n 2 --dist loadgroup -m "not slow"

test-all: test
	$(BIN)/pytest -n 2 --dist loadgroup -m slow

.venv/installed: requirements.txt pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "battnb needs Python 3.11 or later")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -r requirements.txt
	$(BIN)/python -m pip install --no-deps -e .
	touch $@

.venv/installed-for-tests: .venv/installed requirements-test.txt
	$(BIN)/python -m pip install -r requirements-test.txt
	touch $@
