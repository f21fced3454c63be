# Needs only Python 3.11 or later and make. The environment lives in .venv.
PYTHON ?= $(firstword $(foreach name,python3 python python3.13 python3.12 python3.11,\
	$(shell $(name) -c "import sys; sys.version_info >= (3, 11) and print('$(name)')" 2>/dev/null)))
BIN := .venv/bin
FOLDERS := app configs dashboard detectors measures stream
FILES := $(sort $(shell find $(FOLDERS) -type f -not -path '*/__pycache__/*'))

# A strict editable install is a tree of links, which mypy can follow. It is rebuilt when a file comes or
# goes, and would take numba's cache with it.
LINKED := .venv/linked-$(firstword $(shell echo $(FILES) | cksum))
export NUMBA_CACHE_DIR ?= $(CURDIR)/.venv/numba-cache

.PHONY: demo test quick lint docs wheels benchmark install

demo: $(LINKED)
	$(BIN)/synchroscope demo $(ARGS)

# As an ordinary install has bytecode. Where Python may not write it, each start would take 0.5 s longer.
install: $(LINKED) .venv/needs-all
	@$(BIN)/python -m compileall -q build

# One worker more than two cores, since many tests wait on a process or a page.
test: install .venv/group-test
	$(BIN)/pytest --numprocesses 3 --dist loadgroup $(ARGS)

# It lists its longest tests. If it nears a minute, mark those as slow.
quick: install .venv/group-test
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m "not slow" --durations 5 $(ARGS)

lint: install .venv/group-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p synchroscope
	$(BIN)/lint-imports

# The manual as a searchable site. `.venv/bin/mkdocs serve` shows it.
docs: $(LINKED) .venv/group-docs
	$(BIN)/mkdocs build --strict

# Installing needs no compiler: the versions that pip would choose must all have wheels. uv resolves them,
# since pip judges environment markers by the machine that it runs on.
wheels: .venv/group-wheels
	@set -e; for platform in x86_64-pc-windows-msvc aarch64-apple-darwin; do for python in 3.11 3.14; do \
		resolve="$(BIN)/uv pip compile --quiet --no-python-downloads --python-platform $$platform --python-version $$python"; \
		chosen=$$($$resolve pyproject.toml --extra all); \
		echo "$$chosen" | $$resolve - --only-binary :all: >/dev/null; \
		echo "$$platform, Python $$python: wheels alone"; \
	done; done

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
