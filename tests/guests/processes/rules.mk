# build/processes/{static,dynamic}/NAME: programs that check the kernel, mostly with several processes.
# build/processes/host/NAME: the same for this machine, whose own Linux must pass the same checks.

$(foreach source,$(sort $(wildcard tests/guests/processes/*.c)), \
  $(eval $(call linux_guest,$(BUILD)/processes/static/$(call stem,$(source)),$(source),gcc,-static)) \
  $(eval $(call linux_guest,$(BUILD)/processes/dynamic/$(call stem,$(source)),$(source),gcc,)))

$(BUILD)/processes/host/%: tests/guests/processes/%.c tests/guests/processes/child.h tests/guests/linux/check.h
	@mkdir -p $(@D)
	cc $(GUEST_FLAGS) -pthread $< -o $@
