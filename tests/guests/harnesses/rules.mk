# build/harnesses/NAME: the same tests for each of Debian's C++ test harnesses.
# make check-harnesses: Catch2, doctest, and the manual's recipes for Rust. It needs rustup.

PACKAGES += autoconf automake catch2 doctest-dev googletest meson ninja-build

GOOGLE_TEST := /usr/src/googletest/googletest
HARNESS_FLAGS := -std=c++17 -g1 -pthread

$(BUILD)/harnesses/google_test.o:
	@mkdir -p $(@D)
	$(CXX.gcc) $(HARNESS_FLAGS) -I$(GOOGLE_TEST) -I$(GOOGLE_TEST)/include -c $(GOOGLE_TEST)/src/gtest-all.cc -o $@

$(BUILD)/harnesses/google_test: tests/guests/harnesses/google_test.cpp tests/guests/harnesses/cases.h $(BUILD)/harnesses/google_test.o
	$(CXX.gcc) $(HARNESS_FLAGS) -O1 -I$(GOOGLE_TEST)/include $< $(GOOGLE_TEST)/src/gtest_main.cc $@.o -o $@

# Debian keeps these headers among the host's. Without optimisation every atomic would be seq_cst.
$(BUILD)/harnesses/catch2 $(BUILD)/harnesses/doctest: $(BUILD)/harnesses/%: tests/guests/harnesses/%.cpp tests/guests/harnesses/cases.h
	@mkdir -p $(@D)
	$(CXX.gcc) $(HARNESS_FLAGS) -O1 -idirafter /usr/include $< -o $@

NEXTEST := $(abspath $(BUILD))/nextest

$(NEXTEST)/bin/cargo-nextest:
	micromamba create --yes --quiet --prefix $(NEXTEST) --channel conda-forge cargo-nextest || \
	  $(CARGO) install --locked --root $(NEXTEST) cargo-nextest

.PHONY: check-harnesses
check-harnesses: deps $(if $(shell command -v cargo-nextest),,$(NEXTEST)/bin/cargo-nextest)
	rustup --quiet target add riscv64gc-unknown-linux-gnu
	PATH="$$PATH:$(NEXTEST)/bin" $(CARGO) test --release --test harnesses -- --ignored
