# make            the emulator, in target/release
# make programs   every guest program, in build/
# make deps       install the tools that the tests need and this machine lacks
# make test       deps, then every test
# make lint       formatting and Clippy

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
  libxml2-utils opensbi parallel python3 qemu-user time

# Each rules.mk makes its guests prerequisites of `programs`.
include programs/toolchains.mk
include $(sort $(wildcard */rules.mk programs/*/rules.mk tests/*/rules.mk tests/guests/*/rules.mk))

emulator:
	$(CARGO) build --release

deps:
	@programs/install-tools $(GO_PREFIX) $(sort $(PACKAGES))

test: deps
	$(CARGO) test --release

lint:
	$(CARGO) fmt --check
	$(CARGO) clippy --all-targets -- -D warnings

clean:
	rm -rf $(BUILD)
	$(CARGO) clean
