# build/bench/KERNEL-HARTS.elf runs on bare metal, and build/bench/KERNEL-HARTS on Linux.

KERNELS := sort hash scan matmul lock
KERNEL_HARTS := 1 4 16

$(foreach kernel,$(KERNELS),$(foreach harts,$(KERNEL_HARTS), \
  $(eval $(call bare_guest,$(BUILD)/bench/$(kernel)-$(harts).elf,programs/bench/kernels.c,-DBARE -DKERNEL=$(kernel) -DHARTS=$(harts))) \
  $(eval $(call linux_guest,$(BUILD)/bench/$(kernel)-$(harts),programs/bench/kernels.c,gcc,-static -DKERNEL=$(kernel) -DHARTS=$(harts)))))

$(eval $(call linux_guest,$(BUILD)/bench/large_table,programs/bench/large_table.c,gcc,-static))

BENCHED := $(foreach kernel,$(KERNELS),$(addprefix $(BUILD)/bench/$(kernel),-1 -1.elf -4.elf -16.elf)) \
  $(BUILD)/bench/large_table $(BUILD)/bench/lock-long.elf \
  $(BUILD)/gallery/gcc/peterson_no_store_load-fixed $(BUILD)/linux/static/hello $(BUILD)/linux/static/start_join

$(eval $(call bare_guest,$(BUILD)/bench/lock-long.elf,programs/bench/kernels.c,-DBARE -DKERNEL=lock -DHARTS=4 -DLOCK_TURNS=20000000))

.PHONY: bench
bench: deps
	@$(MAKE) --silent emulator $(BENCHED) $(DEBIAN)/bench $(DEBIAN)/qemu-riscv64
	@programs/bench/measure $(EMULATOR) $(BUILD)
	@programs/bench/debian $(EMULATOR) $(abspath $(DEBIAN))/bench $(DEBIAN)/qemu-riscv64 $(BUILD)
	@$(MAKE) --silent bench-kernel
