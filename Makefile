PYTHON ?= python3
# The newest Python for which every dependency has wheels.
NEWEST_PYTHON ?= python3.14
VENV ?= .venv
BIN := $(VENV)/bin
GPU_HOST := build/gpu-host
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt
# Modules are compiled when they are first imported, and every worker process needs the result.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test soak newest gpu-wheels gpu-check gpu-rehearsal nvrtc spills
.PHONY: lowest lint notebooks bench experiments

demo: $(VENV)/.flights
	$(BIN)/krr-dask demo --rows 6000

test: $(VENV)/.test
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile -m 'not soak'

soak: $(VENV)/.test $(VENV)/.gcs $(VENV)/.azure
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile -m soak

# What a new user gets: a built wheel, with the newest release of every library.
newest: $(VENV)/.test
	$(BIN)/uv venv --quiet --clear --seed --python $(NEWEST_PYTHON) build/newest
	$(BIN)/uv pip install --quiet --python build/newest --upgrade '.[test]' \
		|| build/newest/bin/python -m pip install --quiet '.[test]'
	sed -n '/^```python/,/^```/{/^```/!p;}' README.md > build/newest/example.py
	cd build/newest && bin/python example.py
	build/newest/bin/python -m pytest --numprocesses 2 --dist loadfile \
		-m 'not soak or newest'

# What a GPU host with no network lacks. docs/gpu-check.md describes this and the next two.
gpu-wheels: | $(BIN)/python
	$(BIN)/python -m benchmarks.gpu_check.wheels

# Needs only that host's Python and those wheels. Takes PARTS, LIMIT and OUT.
gpu-check:
	$(PYTHON) -m benchmarks.gpu_check $(PARTS) $(if $(LIMIT),--limit $(LIMIT))

# The same on stand-ins, in an environment like that host's. Needs Linux, g++, nvcc and micromamba.
gpu-rehearsal: gpu-wheels $(GPU_HOST)/.host
	CUDA_VISIBLE_DEVICES= $(MAKE) gpu-check PYTHON=$(GPU_HOST)/bin/python

# Compiles the KeOps formulas for a GPU, without one. Needs Linux, g++ and torch.
nvrtc: $(VENV)/.test $(VENV)/.nvrtc
	$(BIN)/python tests/compile_for_gpu.py

# Compiles each Triton kernel for sm_80 and sm_90, and fails if one spills registers.
spills: $(VENV)/.test
	$(BIN)/python tests/compile_triton.py

# The oldest release of each direct dependency that pyproject.toml allows.
lowest: $(VENV)/.test
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python build/lowest
	$(BIN)/uv pip compile --quiet --resolution lowest-direct pyproject.toml --no-deps \
		--python build/lowest --output-file build/lowest/constraints.txt
	$(BIN)/uv pip install --quiet --python build/lowest --constraint build/lowest/constraints.txt \
		--editable '.[test]'
	build/lowest/bin/python -m pytest --numprocesses 2 --dist loadfile -m 'not soak'

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

notebooks: $(VENV)/.notebooks
	$(BIN)/jupyter lab --allow-root notebooks

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks.peers

experiments: $(VENV)/.flights
	$(BIN)/python -m benchmarks.experiments

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# PyPI has no CPU build of torch for Linux. conda-forge's brings a few packages that the host lacks.
$(GPU_HOST)/.host: benchmarks/gpu_check/host.txt
	rm -rf $(GPU_HOST)
	micromamba create --quiet --yes --prefix $(CURDIR)/$(GPU_HOST) --channel conda-forge \
		python=3.12 pip numpy=2.5 'pytorch=2.10=cpu_generic*'
	$(GPU_HOST)/bin/python -m pip install --quiet --no-compile --requirement $<
	$(GPU_HOST)/bin/python -m pip uninstall --quiet --yes gmpy2 optree tzdata
	touch $@

# Each stamp file stands for the extra of its name.
$(addprefix $(VENV)/.,flights notebooks bench nvrtc gcs azure): pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable '.[$(subst .,,$(@F))]'
	touch $@

# torch's default Linux wheel brings gigabytes of CUDA libraries, so the tests take a CPU build
# or none. Without one, the torch and KeOps tests skip.
# uv installs the rest minutes sooner, but ignores pip's settings, so pip takes over if it fails.
$(VENV)/.test: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python --constraint constraints.txt \
		--editable '.[test]' || $(INSTALL) --editable '.[test]'
	$(BIN)/python tests/install_cpu_torch.py
	touch $@
