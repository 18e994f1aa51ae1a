PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest --dist worksteal

.PHONY: demo test test-all lint install install-dev

demo: install
	@$(BIN)/clinicwatch demo

# The quick tests, and one visit through real Kafka.
test: install-dev
	$(PYTEST) --numprocesses logical --maxprocesses 4 -m "smoke or not (slow or kafka or browser)"

# The Kafka tests mostly wait, so four processes pay even on two cores.
test-all: lint
	$(PYTEST) --numprocesses 4

lint: install-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

install: .venv/requirements.txt

install-dev: .venv/requirements-dev.txt

# A copy of a requirements file in .venv records that it is installed.
.venv/%.txt: %.txt requirements.txt pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11+ is needed")'
	@echo "Installing $< into .venv" >&2
	@test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	@$(PYTHON) tools/pip_progress.py $(BIN)/pip install --requirement $< --editable .
	@cp $< $@
