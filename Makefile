PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
FLOORS := build/floors
INSTALLED := $(VENV)/.installed
SIDE_BY_SIDE := --numprocesses 2 --dist worksteal

.PHONY: install train test lint test-floors

install: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@

train: $(INSTALLED)
	$(BIN)/python train.py --config configs/friends_lra.yaml $(ARGS)

# Compiled once, for the tests' many processes, also where PYTHONDONTWRITEBYTECODE is set.
test: $(INSTALLED)
	$(BIN)/python -m compileall -q lsketch
	$(BIN)/python -m pytest $(SIDE_BY_SIDE) $(ARGS)

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Not part of CI: the tests on the oldest versions that pyproject.toml allows. EXCEPT=torch leaves torch at its pin.
test-floors:
	$(PYTHON) -m venv --clear $(FLOORS)
	$(FLOORS)/bin/python .ci/floors.py $(EXCEPT) > $(FLOORS)/floors.txt
	$(if $(filter torch,$(EXCEPT)),cat constraints.txt >> $(FLOORS)/floors.txt)
	$(FLOORS)/bin/python -m pip install --quiet --constraint $(FLOORS)/floors.txt --editable ".[dev]"
	$(FLOORS)/bin/python -m pytest $(SIDE_BY_SIDE) $(ARGS)
