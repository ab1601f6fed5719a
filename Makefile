PYTHON ?= python3
BIN := .venv/bin
FOLDERS := $(patsubst %/py.typed,%,$(wildcard */py.typed))

KERNEL_TESTS := tests/common/simd tests/dsp tests/estimation tests/drivers/sim tests/processing/test_bursts.py tests/processing/test_scan.py

.PHONY: run demo kernels test test-128 test-512 lint scorecard bench clean

run: .venv/installed  ## the daemon on a simulated circle, with its bearings on screen
	@$(BIN)/pdpdoa listen & listener=$$!; $(BIN)/pdpdoa serve --config deploy/examples/circle.toml & daemon=$$!; \
	trap 'kill $$daemon $$listener 2>/dev/null' INT TERM; \
	while kill -0 $$daemon 2>/dev/null && kill -0 $$listener 2>/dev/null; do sleep 0.2; done; \
	kill $$daemon $$listener 2>/dev/null; wait $$listener; wait $$daemon

demo: .venv/installed  ## three simulated stations and a moving transmitter, on a map
	@$(BIN)/pdpdoa demo

# Each kernel is compiled once, ahead of the tests.
kernels: .venv/installed-dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -P tests/support/compile_kernels.py

test: kernels
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist loadgroup

# The kernels with bounds checks and the 8 lanes of SSE and NEON: for the architecture's plainest processor, or for
# `CPU=nehalem`.
CPU := generic
CHECKED := OPENBLAS_NUM_THREADS=1 NUMBA_BOUNDSCHECK=1
NARROW := $(CHECKED) NUMBA_CPU_NAME=$(CPU) NUMBA_CPU_FEATURES=
test-128: .venv/installed-dev
	$(NARROW) $(BIN)/python -P tests/support/compile_kernels.py
	$(NARROW) $(BIN)/pytest --numprocesses 2 $(KERNEL_TESTS)

# The same with the 32 lanes of AVX-512, which any processor can run.
test-512: .venv/installed-dev
	$(CHECKED) $(BIN)/python tests/common/simd/widest.py $(KERNEL_TESTS)

# mypy cannot follow setuptools' package-dir, so it gets a folder of links.
lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache --no-logo
	mkdir -p build/typing/pdpdoa
	for folder in $(FOLDERS); do ln -sfn ../../../$$folder build/typing/pdpdoa/$$folder; done
	MYPYPATH=build/typing $(BIN)/mypy -p pdpdoa
	MYPYPATH=build/typing $(BIN)/mypy benchmarks

scorecard: .venv/installed-dev
	$(BIN)/python benchmarks/scorecard.py

bench: .venv/installed-dev
	$(BIN)/python benchmarks/estimator.py

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	touch $@

clean:
	rm -rf .venv build *.egg-info
