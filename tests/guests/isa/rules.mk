# build/isa/NAME: programs for the extensions beyond RV64GC, and for instruction fetch.

$(foreach name,random_instructions rewritten_code, \
  $(eval $(call linux_guest,$(BUILD)/isa/$(name),tests/guests/isa/$(name).c,gcc,-static)))
$(foreach name,copied_message store_then_load vector_kernels vector_state, \
  $(eval $(call linux_guest,$(BUILD)/isa/$(name),tests/guests/isa/$(name).c,zacas,-static -O3)))
