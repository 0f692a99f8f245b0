# build/syscalls/{static,dynamic}/NAME: programs that probe the Linux kernel's own behaviour.

$(foreach source,$(sort $(wildcard tests/guests/syscalls/*.c)), \
  $(eval $(call linux_guest,$(BUILD)/syscalls/static/$(call stem,$(source)),$(source),gcc,-static)) \
  $(eval $(call linux_guest,$(BUILD)/syscalls/dynamic/$(call stem,$(source)),$(source),gcc,)))
