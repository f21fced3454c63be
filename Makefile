# Needs only Python 3.11 or later and make. The environment lives in .venv.
PYTHON ?= $(firstword $(foreach name,python3 python python3.13 python3.12 python3.11,\
	$(shell $(name) -c "import sys; sys.version_info >= (3, 11) and print('$(name)')" 2>/dev/null)))
BIN := .venv/bin
FOLDERS := app configs dashboard detectors measures stream
FILES := $(sort $(shell find $(FOLDERS) -type f -not -path '*/__pycache__/*'))

# A strict editable install is a tree of links, which mypy can follow. It is rebuilt when a file comes or
# goes, and would take numba's cache with it. That cache misses edits to a kernel's helpers in other files,
# so it is named after the kernels' source.
LINKED := .venv/linked-$(firstword $(shell echo $(FILES) | cksum))
KERNELS := $(firstword $(shell cat $(filter measures/% detectors/%,$(FILES)) | cksum))
export NUMBA_CACHE_DIR ?= $(CURDIR)/.venv/numba-cache/$(KERNELS)

.PHONY: demo test lint benchmark install

demo: $(LINKED)
	$(BIN)/synchroscope demo $(ARGS)

install: $(LINKED) .venv/needs-all

test: install .venv/group-test
	$(BIN)/pytest --numprocesses 2 --dist loadgroup $(ARGS)

lint: install .venv/group-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p synchroscope
	$(BIN)/lint-imports

benchmark: install .venv/group-benchmark
	$(BIN)/python -m benchmarks $(ARGS)

.venv/created:
	$(if $(PYTHON),,$(error Python 3.11 or later was not found; install it, or name it with PYTHON=...))
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet "pip>=25.1"
	touch $@

$(LINKED): pyproject.toml .venv/created
	$(BIN)/python -m pip install -qq --editable . --config-settings editable_mode=strict
	rm -f .venv/linked-*
	touch $@

.venv/needs-all: pyproject.toml | $(LINKED)
	$(BIN)/python -m pip install -qq --editable ".[all]" --config-settings editable_mode=strict
	touch $@

.venv/group-%: pyproject.toml .venv/created
	$(BIN)/python -m pip install --quiet --group $*
	touch $@
