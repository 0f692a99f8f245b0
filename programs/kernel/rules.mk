# build/kernel: Debian 13's Image and fw_dynamic.bin, and initramfs images for them.
# make stress-kernel    a campaign of KERNEL_RUNS seeds on those
# make bench-kernel     their boot, beside QEMU's
# make hunt-kernel      gallery bugs under that kernel, and barriers taken from one that is built from source
# make torture-kernel   rcutorture and locktorture in the latter, for TORTURE_SECONDS each

KERNEL := $(BUILD)/kernel
PACKAGES += bc bison cpio flex jq

KERNEL_RUNS ?= 100
TORTURE_SECONDS ?= 900
KERNEL_FILES := $(addprefix $(KERNEL)/,Image fw_dynamic.bin fw_dynamic.elf busybox virtio_blk.ko virtio_mmio.ko)

$(KERNEL_FILES) &:
	@programs/debian/kernel $(DEBIAN)
	@programs/debian/unpack $(DEBIAN) boot busybox-static opensbi
	@mkdir -p $(KERNEL)
	cp $(DEBIAN)/kernel/* $(DEBIAN)/boot/bin/busybox $(DEBIAN)/boot/lib/riscv64-linux-gnu/opensbi/generic/fw_dynamic.* $(KERNEL)

# The kernel tests its ciphers for most of a second after init starts. Every seed would repeat that.
INIT.pipelines := sleep 1; echo BOOTED; for i in 1 2 3 4; do seq 300 | sort -r | md5sum & done; wait; echo FINISHED
INIT.boot := echo $$(nproc) harts
INIT.idle := sleep 1000
INIT.shell := insmod /bin/virtio_mmio.ko; insmod /bin/virtio_blk.ko; setsid cttyhack sh

$(KERNEL)/%.cpio: programs/kernel/initramfs programs/kernel/rules.mk $(KERNEL_FILES)
	$< $(KERNEL)/busybox '$(INIT.$*)' $(KERNEL)/virtio_*.ko >$@

$(eval $(call linux_guest,$(KERNEL)/paths,programs/kernel/paths.c,gcc,-static))

# It takes eight CPU minutes.
$(DEBIAN)/linux/Image: programs/kernel/small.config
	programs/kernel/compile $(DEBIAN)

.PHONY: $(KERNEL)/all stress-kernel bench-kernel hunt-kernel torture-kernel
$(KERNEL)/all: $(KERNEL)/pipelines.cpio $(KERNEL)/shell.cpio

stress-kernel: emulator $(KERNEL)/pipelines.cpio
	$(EMULATOR) stress --bios $(KERNEL)/fw_dynamic.bin --kernel $(KERNEL)/Image --initrd $(KERNEL)/pipelines.cpio \
	  --append console=ttyS0 --harts 4 --memory 512M --runs $(KERNEL_RUNS) \
	  --start-at BOOTED --pass-on FINISHED --fail-on Oops --fail-on 'Kernel panic'

bench-kernel: emulator $(KERNEL)/boot.cpio
	@architecture=$$(dpkg --print-architecture) programs/debian/unpack $(DEBIAN) qemu-system qemu-system-riscv
	@programs/kernel/bench $(EMULATOR) $(KERNEL) $(DEBIAN)/qemu-system

UNDER_KERNEL := $(addprefix $(BUILD)/gallery/gcc/,chase_lev_take_no_fence dekker_retry_no_fence hazard_pointer_no_fence \
  mcs_lock_relaxed_wait once_relaxed_fast_path peterson_no_store_load seqlock_reader_no_rmb spsc_ring_noop_barriers \
  ticket_lock_relaxed_unlock treiber_stack_relaxed_push)

hunt-kernel: emulator $(KERNEL_FILES) $(KERNEL)/paths $(DEBIAN)/linux/Image $(UNDER_KERNEL)
	@programs/kernel/hunt $(EMULATOR) $(KERNEL) $(DEBIAN)/linux $(UNDER_KERNEL)

torture-kernel: emulator $(KERNEL)/idle.cpio $(DEBIAN)/linux/Image
	@programs/kernel/torture $(EMULATOR) $(KERNEL) $(DEBIAN)/linux $(TORTURE_SECONDS)
