# build/kernel: Debian 13's Image and fw_dynamic.bin, and initramfs images for them.
# make stress-kernel   a campaign of KERNEL_RUNS seeds on those

KERNEL := $(BUILD)/kernel
PACKAGES += cpio

KERNEL_RUNS ?= 100
KERNEL_FILES := $(addprefix $(KERNEL)/,Image fw_dynamic.bin fw_dynamic.elf busybox virtio_blk.ko virtio_mmio.ko)

$(KERNEL_FILES) &:
	@programs/debian/kernel $(DEBIAN)
	@programs/debian/unpack $(DEBIAN) boot busybox-static opensbi
	@mkdir -p $(KERNEL)
	cp $(DEBIAN)/kernel/* $(DEBIAN)/boot/bin/busybox $(DEBIAN)/boot/lib/riscv64-linux-gnu/opensbi/generic/fw_dynamic.* $(KERNEL)

# The kernel tests its ciphers for most of a second after init starts. Every seed would repeat that.
INIT.pipelines := sleep 1; echo BOOTED; for i in 1 2 3 4; do seq 300 | sort -r | md5sum & done; wait; echo FINISHED
INIT.shell := insmod /bin/virtio_mmio.ko; insmod /bin/virtio_blk.ko; setsid cttyhack sh

$(KERNEL)/%.cpio: programs/kernel/initramfs programs/kernel/rules.mk $(KERNEL_FILES)
	$< $(KERNEL)/busybox '$(INIT.$*)' $(KERNEL)/virtio_*.ko >$@

$(eval $(call linux_guest,$(KERNEL)/paths,programs/kernel/paths.c,gcc,-static))

.PHONY: $(KERNEL)/all stress-kernel
$(KERNEL)/all: $(KERNEL)/pipelines.cpio $(KERNEL)/shell.cpio

stress-kernel: emulator $(KERNEL)/pipelines.cpio
	$(EMULATOR) stress --bios $(KERNEL)/fw_dynamic.bin --kernel $(KERNEL)/Image --initrd $(KERNEL)/pipelines.cpio \
	  --append console=ttyS0 --harts 4 --memory 512M --runs $(KERNEL_RUNS) \
	  --start-at BOOTED --pass-on FINISHED --fail-on Oops --fail-on 'Kernel panic'
