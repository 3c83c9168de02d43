PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Modules are compiled as they are first used, which is quicker than all at once, or never.
unexport PYTHONDONTWRITEBYTECODE
# uv is far quicker, but does not read pip's settings, so pip stands behind it.
install = $(BIN)/uv pip install --quiet --python $(BIN)/python --editable $(1) \
	|| $(BIN)/pip install --quiet --editable $(1)
TOOLS = '.[dev,cuda-check]'
FLOOR_TOOLS = array-api-strict hypothesis pyarrow pytest pytest-benchmark pytest-xdist
GPU_TOOLS = '.[dev,cuda$(CUDA)]' 'jax[cuda$(CUDA)]'
CUPY_WHEEL = cupy-cuda13x==14.2.0 $(foreach part,runtime crt cccl,'nvidia-cuda-$(part)>=13,<14')
XLA_TOOLS = '.[jax]' jax-cuda13-plugin jax-cuda13-pjrt nvidia-cuda-nvcc nvidia-cuda-runtime

.PHONY: demo test check test-floor test-cupy cupy-traffic test-gpu gpu-compile lint bench accuracy clean

demo: $(VENV)/.product
	$(BIN)/covgpu demo

test: $(VENV)/.tools
	$(BIN)/pytest --numprocesses auto --dist worksteal

# The quick loop: lint, and the tests on NumPy.
check: $(VENV)/.tools
	$(MAKE) lint
	$(BIN)/pytest --numprocesses auto --dist worksteal --quick --quiet

# The commands and the reader, with every dependency at its lower bound.
test-floor:
	$(MAKE) VENV=.venv-floor .venv-floor/.floor
	NUMBA_CACHE_DIR=.venv-floor/kernels .venv-floor/bin/pytest --numprocesses auto --quick --quiet \
		tests/cli tests/reading tests/test_public_surface.py

# The real CuPy over a stand-in for the card. Where that cannot run, it says why, and passes.
TESTS ?= tests
test-cupy: $(VENV)/.tools
	@if $(BIN)/python -m tests.cuda_host; then $(MAKE) .venv-cupy/.wheel && \
		PYTHONPATH=.venv-cupy:. $(BIN)/pytest -p tests.cuda_host.loader --numprocesses auto \
		--dist worksteal --quiet -m gpu -k cupy $(TESTS); fi

cupy-traffic: .venv-cupy/.wheel
	PYTHONPATH=.venv-cupy OPENBLAS_NUM_THREADS=1 $(BIN)/python -m tests.cuda_host.traffic $(JOBS)

# Fails, rather than skips, without a CUDA device. CUDA=12 is for an older driver.
CUDA ?= 13
test-gpu:
	@nvidia-smi -L || { echo "make test-gpu needs an NVIDIA GPU, and nvidia-smi finds none."; exit 1; }
	$(MAKE) VENV=.venv-gpu .venv-gpu/.gpu
	.venv-gpu/bin/pytest -m gpu --require-gpu tests benchmarks

# XLA's own GPU compiler, for an A100. It needs no card, and installs 1.3 GB.
gpu-compile:
	$(MAKE) VENV=.venv-xla .venv-xla/.xla
	.venv-xla/bin/python -m benchmarks.gpu_compiler $(METHODS)

lint: $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.tools
	$(BIN)/pytest benchmarks

accuracy: $(VENV)/.tools
	$(BIN)/python -m benchmarks.accuracy

clean:
	rm -rf .venv .venv-floor .venv-cupy .venv-gpu .venv-xla build dist

$(BIN)/uv:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --disable-pip-version-check uv

$(VENV)/.product: pyproject.toml | $(BIN)/uv
	$(call install,.)
	touch $@

$(VENV)/.tools: pyproject.toml | $(BIN)/uv
	$(call install,$(TOOLS))
	touch $@

$(VENV)/.floor: pyproject.toml | $(BIN)/uv
	$(BIN)/python .ci/lower_bounds.py > $(VENV)/pins.txt
	$(call install,. $(FLOOR_TOOLS) --requirement $(VENV)/pins.txt)
	touch $@

.venv-cupy/.wheel: Makefile | $(VENV)/.tools
	$(BIN)/uv pip install --quiet --python $(BIN)/python --target $(@D) --no-deps $(CUPY_WHEEL) \
		|| $(BIN)/pip install --quiet --upgrade --target $(@D) --no-deps $(CUPY_WHEEL)
	touch $@

$(VENV)/.xla: pyproject.toml | $(BIN)/uv
	$(call install,$(XLA_TOOLS))
	touch $@

$(VENV)/.gpu: pyproject.toml | $(BIN)/uv
	$(call install,$(GPU_TOOLS))
	touch $@
