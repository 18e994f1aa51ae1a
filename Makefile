PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint install

demo: install
	@$(BIN)/clinicwatch demo

test: lint
	$(BIN)/pytest --numprocesses 4 --dist worksteal

lint: .venv/requirements-dev.txt
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

install: .venv/requirements.txt

# A copy of a requirements file in .venv records that it is installed.
.venv/%.txt: %.txt requirements.txt pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11+ is needed")'
	@test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	@echo "Installing $< into .venv" >&2
	@$(BIN)/pip install --quiet --requirement $< --editable .
	@cp $< $@
