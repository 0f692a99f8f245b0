# make fuzz        each target in turn, for FUZZ_SECONDS; needs `cargo install --locked cargo-fuzz`
# make fuzz-NAME   one of them
# Corpora and findings stay in build/fuzz.

FUZZ_SECONDS ?= 60
FUZZ := $(BUILD)/fuzz
FUZZ_TARGETS := $(call stem,$(wildcard tests/fuzz/targets/*.rs))
FUZZ_CRATE := --manifest-path tests/fuzz/.crate/Cargo.toml

# Overflow checks and debug assertions are on. A sanitizer would need a nightly compiler.
FUZZ_FLAGS ?= --sanitizer none --codegen-units 16

.PHONY: fuzz lint-fuzz

FUZZ_SEEDS.assembler := tests/fuzz/seeds/code.s
FUZZ_SEEDS.boot_files := $(addprefix $(FUZZ)/boot-seeds/,tree map module kallsyms)
FUZZ_SEEDS.elf := $(addprefix $(FUZZ)/elf-seeds/,bare dwarf4 compressed pie)
FUZZ_SEEDS.herd_log := tests/fuzz/seeds/herd.log
FUZZ_SEEDS.litmus := $(wildcard tests/litmus/*/*.litmus tests/litmus/*/*/*.litmus)
FUZZ_SEEDS.replay := $(wildcard tests/fuzz/seeds/*.json)
FUZZ_SEEDS.source := $(wildcard $(addprefix tests/guests/explain/*.,c h go) tests/guests/explain/*/*.rs)
FUZZ_SEEDS.suppressions := tests/fuzz/seeds/races.supp

# Short programs run often enough for every statement to count.
FUZZ_LENGTH.board := 400
FUZZ_LENGTH.drive := 400
FUZZ_LENGTH.system_calls := 400
FUZZ_LENGTH.translator := 1200

FUZZ_BUILD.bare := $(CXX.gcc) -static -fno-pie -mcmodel=medany -Wl,-n,-Ttext=0x80000000
FUZZ_BUILD.dwarf4 := $(CXX.clang) -static -gdwarf-4 -Wl,-n -Dtohost=result
FUZZ_BUILD.compressed := $(CXX.gcc) -static -gz -fno-asynchronous-unwind-tables -Wl,-n -Dtohost=result
FUZZ_BUILD.pie := $(CXX.clang) -fpie -pie -Wl,-z,norelro -Dtohost=result

$(FUZZ)/elf-seeds/%: tests/fuzz/seeds/program.cpp
	@mkdir -p $(@D)
	$(FUZZ_BUILD.$*) $(GUEST_FLAGS) -nostdlib -Wl,--no-relax,--no-warn-rwx-segments,--build-id=none $< -o $@

$(FUZZ_SEEDS.boot_files) &: tests/fuzz/seeds/program.cpp tests/fuzz/seeds/kallsyms.s
	@mkdir -p $(@D)
	echo '/dts-v1/; / { chosen { bootargs = "a"; }; cpus { }; };' | dtc -o $(@D)/tree
	$(CXX.gcc) $(GUEST_FLAGS) -c $< -o $(@D)/module
	riscv64-linux-gnu-nm $(@D)/module >$(@D)/map
	riscv64-linux-gnu-as tests/fuzz/seeds/kallsyms.s -o $(@D)/kallsyms
	riscv64-linux-gnu-objcopy -O binary $(@D)/kallsyms

fuzz: $(FUZZ_TARGETS:%=fuzz-%)

fuzz-boot_files: $(FUZZ_SEEDS.boot_files)
fuzz-elf: $(FUZZ_SEEDS.elf)

.PHONY: $(FUZZ_TARGETS:%=fuzz-%)
$(FUZZ_TARGETS:%=fuzz-%): fuzz-%:
	@mkdir -p $(FUZZ)/corpus/$* $(FUZZ)/findings
	@$(if $(FUZZ_SEEDS.$*),cp --parents $(FUZZ_SEEDS.$*) $(FUZZ)/corpus/$*)
	$(CARGO) fuzz run --fuzz-dir tests/fuzz/.crate --target-dir target/fuzz $(FUZZ_FLAGS) $* $(FUZZ)/corpus/$* -- \
	  -max_total_time=$(FUZZ_SECONDS) -max_len=$(or $(FUZZ_LENGTH.$*),8000) -len_control=0 \
	  -timeout=30 -rss_limit_mb=4096 -artifact_prefix=$(FUZZ)/findings/$*-

# The entry points are in src/fuzz, which the main crate's own lint covers.
lint: lint-fuzz
lint-fuzz:
	$(CARGO) fmt $(FUZZ_CRATE) --check
	RUSTFLAGS='--cfg fuzzing' $(CARGO) clippy $(FUZZ_CRATE) --no-default-features --target-dir target/fuzz -- -D warnings
