PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Tests use this release. Where a CPU-only build of it is on offer, pip takes that.
TORCH ?= torch==2.13.0
PYTEST := $(BIN)/pytest -q -p no:cacheprovider
# Modules are compiled when first imported: most of what is installed never is.
INSTALL := $(BIN)/pip install -q --no-compile
unexport PYTHONDONTWRITEBYTECODE

# The test models are tiny: threads and optimising compilers cost more than they save.
test-%: export OMP_NUM_THREADS = 1
test-%: export OPENBLAS_NUM_THREADS = 1
test-%: export TF_NUM_INTRAOP_THREADS = 1
test-%: export JAX_DISABLE_MOST_OPTIMIZATIONS = 1
test-%: export JAX_COMPILATION_CACHE_DIR = $(abspath $(VENV))/jax-cache
test-%: export JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS = 0

.PHONY: demo test browser check test-quick test-floors test-slow test-gpu lint test-tensorflow test-jax test-torch test-processes docs notebooks peers

demo: $(VENV)/.installed
	$(BIN)/keras-tsad demo

# The longest lane comes first, so that two cores finish together.
test: browser
	$(MAKE) -j2 test-torch test-tensorflow test-jax test-processes

browser: $(VENV)/.installed-dev
	sh tests/install_browser.sh $(BIN)/python

# The files that fit few networks, which is where the time goes.
QUICK := structure upstream parts layers metrics inputs reading report streaming scoreboard

check: $(VENV)/.installed-dev
	$(MAKE) -j2 test-quick lint

test-quick:
	KERAS_BACKEND=torch $(PYTEST) $(QUICK:%=tests/test_%.py) tests/test_contract.py -k "not seeds_callbacks"

# The lowest releases that pyproject.toml allows.
FLOORS := charset-normalizer==3.4.0 keras==3.13.* keras-tuner==1.4.8 loky==3.4.* matplotlib==3.8.* numpy==1.26.* \
	pandas==2.2.* scipy==1.11.* tensorflow==2.20.*
FLOORS_VENV ?= .venv-floors

test-floors:
	$(PYTHON) -m venv $(FLOORS_VENV)
	$(FLOORS_VENV)/bin/pip install -q --no-compile $(FLOORS:%="%") pytest hypothesis -e .
	$(FLOORS_VENV)/bin/pytest -q -p no:cacheprovider \
		tests/test_contract.py tests/test_upstream.py tests/test_saving.py tests/test_reading.py \
		-k "test_contract or test_upstream or released_format or clock_change"

test-tensorflow:
	KERAS_BACKEND=tensorflow $(PYTEST) -m "(every_backend or on_tensorflow) and not slow_to_trace"

test-jax:
	KERAS_BACKEND=jax $(PYTEST) -m "every_backend and not slow_to_trace"

test-processes:
	KERAS_BACKEND=jax $(PYTEST) -m many_processes

test-torch:
	KERAS_BACKEND=torch $(PYTEST) -m "not (on_tensorflow or many_processes)"

test-slow: $(VENV)/.installed-dev
	KERAS_BACKEND=tensorflow $(PYTEST) -m slow_to_trace
	KERAS_BACKEND=jax $(PYTEST) -m "slow_to_trace and not on_tensorflow"

# A machine with a GPU has its own builds of the back ends, so this installs none.
GPU_PYTHON ?= $(if $(wildcard $(BIN)/python),$(BIN)/python,$(PYTHON))
test-gpu: export KERAS_BACKEND ?= $(shell $(GPU_PYTHON) -c "import jax" 2>/dev/null && echo jax || echo torch)
# The tests start further processes, which must find memory left.
test-gpu: export XLA_PYTHON_CLIENT_PREALLOCATE = false
test-gpu:
	@$(GPU_PYTHON) -c "from keras_tsad._scoring.backends import backend; n = backend().count_gpus(); \
		print(f'On {n} GPU(s).' if n else 'No GPU was found, so these tests run on the CPU.')"
	$(GPU_PYTHON) -m pytest -q -p no:cacheprovider --noconftest tests/test_gpu.py

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.installed-dev
	mkdir -p build/manual
	ln -sfn $(addprefix ../../,README.md CHANGELOG.md CONTRIBUTING.md docs notebooks) build/manual/
	$(BIN)/mkdocs build
	@echo "The site is in build/site. To read and search it: $(BIN)/mkdocs serve"

notebooks: $(VENV)/.installed-dev
	$(BIN)/python -m tests.run_notebooks

peers:
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/pip install -q -r benchmarks/speed/peer_requirements.txt
	.venv-peers/bin/pip install -q --no-deps TSB-AD==1.5 deepod==0.4.1 keras-tcn==3.5.7

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(INSTALL) -e ".[html]"
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(INSTALL) "$(TORCH)" -e ".[dev]"
	touch $@ $(VENV)/.installed
