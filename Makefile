PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Tests use this release. Where a CPU-only build of it is on offer, pip takes that.
TORCH ?= torch==2.13.0
BACKEND_TESTS := $(BIN)/pytest -q -m every_backend -p no:cacheprovider

.PHONY: demo test lint test-tensorflow test-jax test-torch test-notebooks notebooks peers

demo: $(VENV)/.installed
	$(BIN)/keras-tsad demo

test: $(VENV)/.installed-dev
	$(MAKE) -j2 test-tensorflow test-jax test-torch test-notebooks

test-tensorflow:
	KERAS_BACKEND=tensorflow $(BIN)/pytest -q --ignore=tests/test_notebooks.py

test-notebooks:
	KERAS_BACKEND=tensorflow $(BIN)/pytest -q tests/test_notebooks.py

test-jax test-torch: test-%:
	KERAS_BACKEND=$* $(BACKEND_TESTS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

notebooks: $(VENV)/.installed-dev
	$(BIN)/python -m tests.run_notebooks

peers:
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/pip install -q -r benchmarks/speed/peer_requirements.txt
	.venv-peers/bin/pip install -q --no-deps TSB-AD==1.5 deepod==0.4.1 keras-tcn==3.5.7

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q "$(TORCH)" -e ".[dev]"
	touch $@ $(VENV)/.installed
