# build/debian/ROOT: Debian 13's riscv64 packages, unpacked for use with -L.
# build/debian/source/PACKAGE: the upstream source of one of its packages.

DEBIAN := $(BUILD)/debian
PACKAGES += debian-archive-keyring xz-utils

DEBIAN.glibc := libc6 libstdc++6 libatomic1 libgomp1
DEBIAN.tools := $(DEBIAN.glibc) bash coreutils dash git grep make sed
DEBIAN_ROOTS := glibc tools

# The script does nothing if the root already holds these packages.
.PHONY: $(addprefix $(DEBIAN)/,$(DEBIAN_ROOTS))
$(addprefix $(DEBIAN)/,$(DEBIAN_ROOTS)):
	@programs/debian/unpack $(DEBIAN) $(@F) $(DEBIAN.$(@F))

.PRECIOUS: $(DEBIAN)/source/%
$(DEBIAN)/source/%:
	@programs/debian/source $(DEBIAN) $*
