# Every target sets up what it needs in .venv. Only Python 3.11+ and Rust must be there first.
PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
export VIRTUAL_ENV := $(abspath $(VENV))
export PYO3_PYTHON := $(BIN)/python
export PATH := $(BIN):$(PATH)

SOURCES := Cargo.toml Cargo.lock $(shell find rust -name '*.rs' -o -name Cargo.toml)
EXTENSION := python/surveyfit/_core.abi3.so

.PHONY: build demo test lint format bench bench-files bench-kernels scaling agreement papers installs

demo: build
	@$(BIN)/surveyfit demo

# An install compiles the Python too, and the times to start assume it.
build: $(EXTENSION)
	@$(BIN)/python -m compileall -q python

test: build
	cargo test --locked -p surveyfit-core --lib
	cargo test --locked -p surveyfit-core --lib --no-default-features
	$(BIN)/pytest --numprocesses auto --dist loadfile

lint: build
	cargo fmt --check
	cargo clippy --locked --all-targets -- -D warnings
	$(BIN)/ruff format --check .
	$(BIN)/ruff check .
	$(BIN)/mypy
	$(BIN)/python -m mypy.stubtest surveyfit._core --mypy-config-file pyproject.toml \
		--allowlist tools/stubtest-allowlist.txt

format: build
	cargo fmt
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .
	$(BIN)/python tools/write_reference.py

bench: build $(VENV)/.bench
	$(BIN)/python benches/run.py $(ARGS)
	$(if $(ARGS),,$(BIN)/python benches/from_file.py)

bench-files: build $(VENV)/.bench
	$(BIN)/python benches/from_file.py $(ARGS)

bench-kernels:
	cargo bench --locked -p surveyfit-core --bench kernels

scaling: build $(VENV)/.bench
	$(BIN)/python benches/scaling.py $(ARGS)
	$(BIN)/python benches/small.py

agreement: build
	cd benches && $(BIN)/python -m agreement $(ARGS)

installs: $(VENV)/.dev
	tools/check_installs.sh

papers: build
	cd benches && $(BIN)/python -m simulations $(ARGS)

$(EXTENSION): $(VENV)/.dev $(SOURCES)
	$(BIN)/maturin develop --release --locked --extras all
	@touch $@

$(VENV)/.dev $(VENV)/.bench: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --upgrade 'pip>=25.1'
	$(BIN)/python -m pip install --quiet --group $*
	@touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)
