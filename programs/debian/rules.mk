# build/debian/ROOT: Debian 13's riscv64 packages, unpacked for use with -L.
# build/debian/source/PACKAGE: the upstream source of one of its packages.

DEBIAN := $(BUILD)/debian
PACKAGES += debian-archive-keyring xz-utils

DEBIAN.glibc := libc6 libstdc++6 libatomic1 libgomp1
DEBIAN.tools := $(DEBIAN.glibc) bash coreutils dash git grep make sed
DEBIAN.servers := bash coreutils dash grep postgresql-17 redis-server redis-tools sed
DEBIAN.python := bash coreutils dash libpython3.13-testsuite netbase python3
DEBIAN.bench := bzip2 coreutils lua5.4 perl-base python3.13 sqlite3 xz-utils zstd
DEBIAN_ROOTS := bench glibc tools servers python

# The script does nothing if the root already holds these packages.
.PHONY: $(addprefix $(DEBIAN)/,$(DEBIAN_ROOTS))
$(addprefix $(DEBIAN)/,$(DEBIAN_ROOTS)):
	@programs/debian/unpack $(DEBIAN) $(@F) $(DEBIAN.$(@F))

$(DEBIAN)/qemu-riscv64:
	@programs/debian/qemu $(DEBIAN)

.PRECIOUS: $(DEBIAN)/source/%
$(DEBIAN)/source/%:
	@programs/debian/source $(DEBIAN) $*

# make real-programs, or one of real-redis, real-postgres, real-python, real-go, real-googletest and
# real-tokio: other people's programs and test suites, for REAL_RUNS seeds. They take minutes each.
REAL_RUNS ?= 1
REAL_PYTHON ?= threading os posix signal select epoll fcntl mmap queue subprocess socket
REAL_PROGRAMS := $(addprefix real-,redis postgres python go googletest tokio)
.PHONY: real-programs $(REAL_PROGRAMS)
real-programs: $(REAL_PROGRAMS)

# $(call in_root,ROOT): runs the program that follows with nothing of this shell's environment.
in_root = env -i PATH=/usr/bin HOME=/tmp LANG=C.UTF-8 $(abspath $(EMULATOR)) exec --runs $(REAL_RUNS) \
  --max-steps 1000000000000 -L $(abspath $(DEBIAN)/$1)

real-redis real-postgres: real-%: emulator $(DEBIAN)/servers
	$(call in_root,servers) $(DEBIAN)/servers/bin/bash programs/debian/$*.sh

# Debian compiles the library as it installs it. Otherwise each of the suite's children would.
real-python: emulator $(DEBIAN)/python
	qemu-riscv64 -L $(DEBIAN)/python $(DEBIAN)/python/bin/python3 -m compileall -qq -x /test/ $(DEBIAN)/python/lib/python3.13
	$(call in_root,python) $(DEBIAN)/python/bin/python3 -m test $(addprefix test_,$(REAL_PYTHON))

real-go: emulator $(DEBIAN)/tools
	GOOS=linux GOARCH=riscv64 go test -count=1 -short -timeout 1h -exec '$(call in_root,tools)' sync os/exec os/signal net/http/httptest

$(BUILD)/googletest-death-tests: | $(DEBIAN)/source/googletest
	cd $|/googletest && $(CXX.gcc) -std=c++17 -pthread -I. -Iinclude src/gtest-all.cc src/gtest_main.cc \
	  test/googletest-death-test-test.cc -o $(abspath $@)

real-googletest: emulator $(DEBIAN)/tools $(BUILD)/googletest-death-tests
	$(call in_root,tools) $(BUILD)/googletest-death-tests --gtest_brief=1

# It needs rustup's rust-src.
real-tokio: emulator $(DEBIAN)/tools
	cd tests/guests/runners/tokio && RUSTC_BOOTSTRAP=1 CARGO_TARGET_DIR=$(abspath $(BUILD))/tokio \
	  CARGO_TARGET_RISCV64GC_UNKNOWN_LINUX_GNU_LINKER=$(CC.gcc) \
	  CARGO_TARGET_RISCV64GC_UNKNOWN_LINUX_GNU_RUNNER='$(call in_root,tools)' \
	  $(CARGO) test --tests -Zbuild-std --target riscv64gc-unknown-linux-gnu
