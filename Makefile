PYTHON ?= python3
BIN := .venv/bin
LOWEST ?= .venv-lowest
TORCH ?= pinned
TESTS ?= -n 2 --dist worksteal

.PHONY: demo test test-slow test-cuda test-slurm test-lowest lint

demo: .venv/.installed
	$(BIN)/torchcal demo --out demo --force
	@echo "The results are in $(CURDIR)/demo. Open report.html there first."

test: lint
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow"

test-slow: .venv/.installed-dev
	$(BIN)/pytest -n 2 --dist worksteal -m slow

# For a machine with a GPU, and a CUDA build of PyTorch: the device tests, then what a draw asks of the device.
test-cuda: .venv/.installed-dev
	$(BIN)/python -c "import sys, torch; sys.exit(0 if torch.cuda.is_available() else 'PyTorch finds no GPU here.')"
	$(BIN)/pytest -m cuda
	$(BIN)/python -m experiments.benchmarks.device_traffic --device cuda

# The Slurm engine, against a private one-node Slurm. It needs Debian's slurmctld, slurmd, slurm-client and munge.
test-slurm: .venv/.installed-dev
	.ci/slurm run $(BIN)/pytest tests/slurm

# The quick tests with each dependency at its lowest declared version. torch stays at the version in constraints.txt,
# since another is a download of several GB, unless TORCH=lowest. TESTS holds pytest's arguments.
test-lowest:
	$(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/bin/python .ci/lowest.py $(TORCH) > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/python -m pip install -c $(LOWEST)/constraints.txt -e ".[test]"
	$(LOWEST)/bin/pytest -m "not slow" $(TESTS)

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install -c constraints.txt -e .
	touch $@

.venv/.installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install -c constraints.txt -e ".[dev]"
	touch $@ .venv/.installed
