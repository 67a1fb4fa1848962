# Every target makes its own environment, with plain venv and pip.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -n 2 --dist loadfile
# The extra that `make bench` installs for this machine: cuda, tpu or none.
ACCELERATOR ?= $(shell if nvidia-smi -L >/dev/null 2>&1; then echo cuda; \
	elif [ -e /dev/accel0 ] || grep -qs 0x1ae0 /sys/bus/pci/drivers/vfio-pci/*/vendor; then echo tpu; fi)
# Where the accelerators' compilers go, on the system that has them all.
COMPILERS ?= $(if $(filter Linux-x86_64,$(shell uname -s)-$(shell uname -m)),$(VENV)-compilers)

.PHONY: demo test test-slow lint docs bench

demo: $(VENV)/.base
	$(BIN)/jaxeeg demo

test: $(VENV)/.dev
	$(PYTEST) -m "not slow"

# PyTorch and UMAP, which only these tests need, go into a second environment, so that the first stays without them.
test-slow: $(VENV)/.dev $(COMPILERS:%=%/.ready) $(COMPILERS:%=%/.libtpu)
	JAXEEG_COMPILERS=$(abspath $(COMPILERS)) $(PYTEST) -m "slow and not torch"
	$(MAKE) $(VENV)-torch/.ready
	XLA_FLAGS= $(VENV)-torch/bin/python -m pytest -n 2 --dist loadfile -m torch

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	shellcheck launch/*.sh .ci/run

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

# For some rows only: make bench BENCH="--rows eegnet prepare"
bench: $(VENV)-torch/.ready $(ACCELERATOR:%=$(VENV)/.%)
	@$(VENV)-torch/bin/python benchmarks/run.py $(BENCH)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/.base

$(VENV)/.cuda $(VENV)/.tpu: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

# Of the `tpu` and `cuda` extras, the parts that compiling needs. They lie apart, so that no other test loads them.
$(VENV)-compilers/.ready: $(VENV)/.dev
	rm -rf $(@D)
	version=$$($(BIN)/python -c 'import jax; print(jax.__version__)') && \
	$(BIN)/python -m pip install --quiet --no-deps --target $(@D) \
		"jax-cuda12-plugin==$$version" "jax-cuda12-pjrt==$$version" nvidia-cuda-nvcc-cu12 'nvidia-cudnn-cu12<10'
	touch $@

# Not every package index serves libtpu. Without it the tests that compile for TPUs skip, and the next run asks again.
$(VENV)-compilers/.libtpu: $(VENV)-compilers/.ready
	libtpu=$$($(BIN)/python -c 'import importlib.metadata as m; print(*m.requires("jax"), sep="\n")' | grep -o -m1 '^libtpu[^;]*') && \
	if $(BIN)/python -m pip install --quiet --no-deps --target $(@D) "$$libtpu"; then touch $@; \
	else echo "$$libtpu could not be installed, so nothing will be compiled for TPUs." >&2; fi

# It sees the first environment's packages through a plain path, the only kind that pip hides from an isolated build.
# braindecode imports torchaudio but needs only its Python part, and the binary part is removed where it does not match
# this build of PyTorch. Few of the installed modules are ever imported, so none is byte-compiled ahead.
$(VENV)-torch/.ready: $(VENV)/.dev
	$(BIN)/python -m venv $(VENV)-torch
	$(BIN)/python -c 'import site; print(site.getsitepackages()[0])' \
		> "$$($(VENV)-torch/bin/python -c 'import site; print(site.getsitepackages()[0])')/first-environment.pth"
	$(VENV)-torch/bin/python -m pip install --quiet --no-compile torch==2.13.0
	$(VENV)-torch/bin/python -m pip install --quiet --no-compile --editable ".[text,peers,umap]"
	$(VENV)-torch/bin/python -c 'import torchaudio' 2>/dev/null || \
		rm -f $(VENV)-torch/lib/*/site-packages/torchaudio/lib/*.so
	touch $@
