# make bench-rva23: C programs from Debian 13's sources, built for RVA23U64 at -O3, beside QEMU 10.

RVA23_PROGRAMS := $(addprefix $(BUILD)/rva23/,bzip2 gzip lua xxhsum image)
rva23_program = mkdir -p $(@D) && $(CC.rva23) -O3 -static -w $1 -lm -o $@

$(BUILD)/rva23/bzip2: | $(BUILD)/debian/source/bzip2
	$(call rva23_program,$(patsubst %,$|/%.c,blocksort bzip2 bzlib compress crctable decompress huffman randtable))

$(BUILD)/rva23/gzip: | $(BUILD)/debian/source/zlib
	$(call rva23_program,-DHAVE_UNISTD_H -I$| $|/*.c $|/test/minigzip.c)

$(BUILD)/rva23/lua: | $(BUILD)/debian/source/lua5.4
	$(call rva23_program,$$(ls $|/src/*.c | grep -v /luac.c))

$(BUILD)/rva23/xxhsum: | $(BUILD)/debian/source/xxhash
	$(call rva23_program,$|/xxhash.c $|/cli/*.c)

$(BUILD)/rva23/image: programs/rva23/image.c | $(BUILD)/debian/source/libstb
	$(call rva23_program,-I$| $<)

.PHONY: bench-rva23
bench-rva23: deps
	@$(MAKE) --silent emulator $(RVA23_PROGRAMS) $(BUILD)/isa/vector_kernels $(BUILD)/debian/qemu-riscv64
	@programs/rva23/measure $(EMULATOR) $(BUILD)
