CHOSEN_PYTHON := $(PYTHON)
PYTHON ?= python3
LATEST_PYTHON := 3.14
CONDA ?= micromamba
VENV := .venv
BIN := $(VENV)/bin
FLOORS := build/floors
LATEST := build/latest
SANITIZED := build/sanitized
ARM := build/arm
INSTALLED := $(VENV)/.installed
SITE_PACKAGES = $(wildcard $(VENV)/lib/python*/site-packages)
EXTENSION := $(wildcard CMakeLists.txt lsketch/native/src/*pp)
KERNEL_TESTS := -m pytest --noconftest -p no:cacheprovider tests/native/test_kernels.py
SIDE_BY_SIDE := --numprocesses 2 --dist worksteal

IS_RECENT := -c 'import sys; sys.exit(sys.version_info < (3, 11))'
# .venv stays if its Python is recent, unless PYTHON names another version.
VENV_STAYS := $(shell { $(BIN)/python $(IS_RECENT) && \
	test "$$($(or $(CHOSEN_PYTHON),$(BIN)/python) -VV)" = "$$($(BIN)/python -VV)"; } 2>/dev/null && echo yes)

.PHONY: install train test lint test-gpu test-floors test-latest test-install test-sanitized test-arm new-venv recent-python

install: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt $(EXTENSION) $(if $(VENV_STAYS),,new-venv)
	@$(BIN)/python -c 'import pip' 2>/dev/null || $(BIN)/python -m ensurepip
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[dev]"
	@if $(BIN)/python -c 'import _lsketch_native' 2>/dev/null; then touch $@; else \
		echo "warning: the C++ kernels were not built, so make will try again. This shows why:" >&2; \
		echo "    $(BIN)/python -m pip install -v --no-deps --editable ." >&2; fi

new-venv: recent-python
	$(PYTHON) -m venv --clear $(VENV)

recent-python:
	@$(PYTHON) $(IS_RECENT) 2>/dev/null || { \
		echo "error: lsketch needs Python 3.11 or later, and '$(PYTHON) -V' says: $$($(PYTHON) -V 2>&1)" >&2; \
		echo "Name a newer one, as in: make $(MAKECMDGOALS) PYTHON=python3.12" >&2; exit 2; }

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

# Not part of CI: the pretend device's cases on real CUDA. It installs nothing, and PYTHON=python takes another than .venv's.
test-gpu:
	$(or $(CHOSEN_PYTHON),$(wildcard $(BIN)/python),$(PYTHON)) -m pytest -rs tests/pretend/on_cuda.py $(ARGS)

# Not part of CI: the tests on the oldest versions that pyproject.toml allows. EXCEPT=torch leaves torch at its pin.
test-floors: recent-python
	$(PYTHON) -m venv --clear $(FLOORS)
	$(FLOORS)/bin/python .ci/floors.py $(EXCEPT) > $(FLOORS)/floors.txt
	$(if $(filter torch,$(EXCEPT)),cat constraints.txt >> $(FLOORS)/floors.txt)
	$(FLOORS)/bin/python -m pip install --quiet --constraint $(FLOORS)/floors.txt --editable ".[dev]"
	$(FLOORS)/bin/python -m pytest $(SIDE_BY_SIDE) $(ARGS)

# Not part of CI: the tests on the newest Python, with the newest libraries that pip picks there. Python and a small CPU
# build of torch come from conda-forge, through micromamba or CONDA=conda. LATEST_PYTHON=3.12 tries another Python.
test-latest:
	@command -v $(CONDA) >/dev/null || { echo "error: $(CONDA) was not found. Install it, or add CONDA=conda." >&2; exit 2; }
	rm -rf $(LATEST)
	$(CONDA) create --yes --quiet --prefix $(abspath $(LATEST)) --override-channels --channel conda-forge \
		python=$(LATEST_PYTHON) pytorch-cpu pip
	$(LATEST)/bin/python -m pip list --format freeze | grep '^torch==' > $(LATEST)/torch.txt
	$(LATEST)/bin/python -m pip install --quiet --constraint $(LATEST)/torch.txt --upgrade --upgrade-strategy eager \
		--editable ".[dev]"
	$(LATEST)/bin/python -m compileall -q lsketch
	$(LATEST)/bin/python -m pytest $(SIDE_BY_SIDE) $(ARGS)

# Not part of CI: a wheel, an sdist and a git URL, each built with the extension and run outside the checkout.
test-install: $(INSTALLED)
	$(BIN)/python -m pytest -m builds tests/cli/test_installation.py $(ARGS)

# Not part of CI: the kernels' tests under AddressSanitizer and UBSan, with GCC. Python itself leaks, so leaks are ignored.
# Python's -S keeps the editable installation's hook from supplying the ordinary extension.
test-sanitized: $(INSTALLED)
	cmake -S . -B $(SANITIZED) -DLSKETCH_SANITIZE=ON -DCMAKE_CXX_COMPILER=g++ -DPython_EXECUTABLE=$(abspath $(BIN)/python)
	cmake --build $(SANITIZED) --parallel 2
	LD_PRELOAD="$$(g++ -print-file-name=libasan.so) $$(g++ -print-file-name=libstdc++.so)" ASAN_OPTIONS=detect_leaks=0 \
		PYTHONPATH=$(SANITIZED):$(SITE_PACKAGES) $(BIN)/python -S $(KERNEL_TESTS) --capture=sys $(ARGS)

# Not part of CI: the kernels' tests on an emulated aarch64. It needs Debian's g++-aarch64-linux-gnu and qemu-user.
test-arm: $(INSTALLED)
	rm -rf $(ARM)
	$(CONDA) create --yes --quiet --prefix $(abspath $(ARM)) --override-channels --channel conda-forge \
		--platform linux-aarch64 python=3.12
	$(BIN)/python -m pip install --quiet --target $(ARM)/lib/python3.12/site-packages --only-binary :all: \
		--platform manylinux_2_28_aarch64 --platform manylinux2014_aarch64 --python-version 3.12 numpy pytest hypothesis nanobind
	printf '#!/bin/sh\nexec qemu-aarch64 -L /usr/aarch64-linux-gnu %s "$$@"\n' $(abspath $(ARM))/bin/python > $(ARM)/python
	chmod +x $(ARM)/python
	cmake -S . -B $(ARM)/build -DCMAKE_BUILD_TYPE=Release -DCMAKE_SYSTEM_NAME=Linux -DCMAKE_SYSTEM_PROCESSOR=aarch64 \
		-DCMAKE_CXX_COMPILER=aarch64-linux-gnu-g++ -DCMAKE_CROSSCOMPILING_EMULATOR=env \
		-DPython_EXECUTABLE=$(abspath $(ARM))/python -DPython_INCLUDE_DIR=$(abspath $(ARM))/include/python3.12
	cmake --build $(ARM)/build --parallel 2
	PYTHONPATH=$(ARM)/build $(ARM)/python $(KERNEL_TESTS) $(ARGS)
