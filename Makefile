PYTHON ?= python3
BIN := .venv/bin
# The compiler of PyTorch 2.9 imports setuptools without depending on it.
TEST_TOOLS := hatchling hydra-submitit-launcher hypothesis jinja2 openpyxl pytest pytest-xdist setuptools

# The tests start many processes, and each would compile the package anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test test-slow test-links test-versions lint docs benchmark examples reproduce

run: .venv/.base
	$(BIN)/torchlink experiment=quickstart

test: .venv/.test
	$(BIN)/pytest -q -n 2

test-slow: .venv/.test
	$(BIN)/pytest -q -n 2 -m slow

# LINKS=0:200 picks a range of the 2,000 links, and LINKS=17 a single one.
test-links: .venv/.test
	$(BIN)/python -m tests.sampler --workers 2 --links $(or $(LINKS),:)

# Outside CI: each environment downloads several GB. Sionna needs more than the lowest versions.
test-versions: .venv/.versions
	$(BIN)/uv venv --clear --python 3.11 .venv/lowest
	$(BIN)/uv pip install --python .venv/lowest --resolution lowest-direct -e .
	$(BIN)/uv pip install --python .venv/lowest $(TEST_TOOLS)
	.venv/lowest/bin/pytest -q -n 2 $(TESTS)
	$(BIN)/uv venv --clear --python 3.13 .venv/highest
	$(BIN)/uv pip install --python .venv/highest -e ".[test]" "torch==2.14.*"
	.venv/highest/bin/pytest -q -n 2 $(TESTS)

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.docs
	$(BIN)/mkdocs build

benchmark: .venv/.benchmark
	$(BIN)/python experiments/benchmark --output-dir experiments/results/benchmark

examples: .venv/.notebook
	$(BIN)/python experiments/store_examples.py

reproduce: .venv/.test
	$(BIN)/python experiments/reproduce.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install -c constraints.txt -e .
	touch $@

.venv/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install -c constraints.txt -e ".[$*]"
	touch $@
