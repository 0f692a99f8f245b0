# build/bench/KERNEL-HARTS.elf runs on bare metal, and build/bench/KERNEL-HARTS on Linux.

KERNELS := sort hash scan matmul lock
KERNEL_HARTS := 1 4 16

$(foreach kernel,$(KERNELS),$(foreach harts,$(KERNEL_HARTS), \
  $(eval $(call bare_guest,$(BUILD)/bench/$(kernel)-$(harts).elf,programs/bench/kernels.c,-DBARE -DKERNEL=$(kernel) -DHARTS=$(harts))) \
  $(eval $(call linux_guest,$(BUILD)/bench/$(kernel)-$(harts),programs/bench/kernels.c,gcc,-static -DKERNEL=$(kernel) -DHARTS=$(harts)))))
