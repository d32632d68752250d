PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test lint docs benchmark examples reproduce

run: .venv/.base
	$(BIN)/torchlink experiment=quickstart

test: .venv/.test
	$(BIN)/pytest -q -n 2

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
