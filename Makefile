# Each target sets up what it needs in $(VENV). For another Python:
#   make test PYTHON=python3.13 VENV=.venv313
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The tests start many interpreters, each of which would compile all that it imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow lint docs figures notebooks accelerators device

demo: $(VENV)/.installed
	$(BIN)/pss-jax run schwefel --dim 30 --runs 30 --iterations 1000

# For a GPU, first: .venv/bin/pip install --editable ".[cuda,evosax]"
device: $(VENV)/.installed
	$(BIN)/python -m pss_experiments.bench.device

test: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 --dist worksteal

test-slow: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 --dist worksteal -m slow

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.installed-dev
	$(BIN)/mkdocs build --strict

figures: $(VENV)/.installed-dev
	$(BIN)/python docs/tools/figures.py

notebooks: $(VENV)/.installed-dev
	$(BIN)/python docs/tools/notebooks.py

# The two compilers take over a gigabyte, so they get an environment of their own.
# To choose: make accelerators ONLY="gpu PSS fit"
COMPILERS := .venv-accelerators
accelerators: $(COMPILERS)/.installed
	$(COMPILERS)/bin/python -m pss_experiments.bench.accelerators $(ONLY)

# Without their dependencies, the GPU's packages leave out the libraries that only a real run needs.
# The TPU's compiler is not to be had everywhere, and the GPU's half works without it.
$(COMPILERS)/.installed: JAX = $$($(COMPILERS)/bin/python -c "import jaxlib; print(jaxlib.__version__)")
$(COMPILERS)/.installed: pyproject.toml
	$(PYTHON) -m venv $(COMPILERS)
	$(COMPILERS)/bin/pip install --quiet --editable ".[evosax]"
	$(COMPILERS)/bin/pip install --quiet --no-deps jax-cuda13-plugin==$(JAX) \
		jax-cuda13-pjrt==$(JAX) "nvidia-cuda-nvcc==13.*" "nvidia-nvvm==13.*"
	-$(COMPILERS)/bin/pip install --quiet "jax[tpu]==$(JAX)"
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# uv takes a fraction of pip's time, but does not read pip's settings for a private index.
$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python --editable ".[dev]" \
		|| $(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/.installed
