# make            the emulator, in target/release
# make programs   every guest program, in build/
# make deps       install the tools that the tests need and this machine lacks
# make test       deps, then every test
# make lint       formatting, Clippy, ruff and mypy

.DEFAULT_GOAL := emulator
.DELETE_ON_ERROR:
.PHONY: emulator programs deps test lint clean

CARGO ?= cargo
BUILD ?= build
EMULATOR := $(or $(CARGO_TARGET_DIR),target)/release/rvwmo-emu

# Where `make deps` puts Go. A Go that is on PATH already wins.
GO_PREFIX := $(abspath $(BUILD))/go
export PATH := $(PATH):$(GO_PREFIX)/bin

# Debian's names. A folder's rules.mk may add to them.
PACKAGES := build-essential chromium clang cmake device-tree-compiler g++-riscv64-linux-gnu \
  gcc-riscv64-linux-gnu gcc-riscv64-unknown-elf gdb-multiarch graphviz libc6-dev-riscv64-cross lld \
  libxml2-utils opensbi parallel python3 python3-venv qemu-user time

# Each rules.mk makes its guests prerequisites of `programs`.
include programs/toolchains.mk
include $(sort $(wildcard */rules.mk programs/*/rules.mk tests/*/rules.mk tests/guests/*/rules.mk))

emulator:
	$(CARGO) build --release

deps:
	@programs/install-tools $(GO_PREFIX) $(sort $(PACKAGES))

test: deps
	$(CARGO) test --release

PYTHON_TOOLS := $(BUILD)/python/bin
PYTHON_SOURCES := programs/bench/workloads/words.py programs/audit/check

$(PYTHON_TOOLS)/ruff: | deps
	python3 -m venv $(BUILD)/python
	$(PYTHON_TOOLS)/pip install --quiet ruff mypy

lint: $(PYTHON_TOOLS)/ruff
	$(PYTHON_TOOLS)/ruff check --no-cache $(PYTHON_SOURCES)
	$(PYTHON_TOOLS)/ruff format --no-cache --check $(PYTHON_SOURCES)
	$(PYTHON_TOOLS)/mypy --strict --cache-dir $(BUILD)/mypy $(PYTHON_SOURCES)
	$(CARGO) fmt --check
	$(CARGO) clippy --all-targets -- -D warnings

clean:
	rm -rf $(BUILD)
	$(CARGO) clean
