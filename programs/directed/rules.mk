# build/directed/NAME has the bug, NAME-fixed does not, and NAME-easy has it in plain view.
# The same goes for held_out/NAME. A case named bare_* is for bare metal, with --harts 4.

DIRECTED_SOURCES := $(sort $(wildcard programs/directed/*.c programs/directed/held_out/*.c))
DIRECTED := $(DIRECTED_SOURCES:programs/%.c=$(BUILD)/%)

# $(call directed_guest,OUTPUT,SOURCE,FLAGS)
directed_guest = $(eval $(if $(filter bare_%,$(notdir $2)), \
  $(call bare_guest,$1,$2,$3),$(call linux_guest,$1,$2,gcc,-static $3))) \
  $(eval $1: programs/directed/case.h) $(eval directed: $1)

.PHONY: directed
$(foreach source,$(DIRECTED_SOURCES),$(foreach output,$(source:programs/%.c=$(BUILD)/%), \
  $(call directed_guest,$(output),$(source),) \
  $(call directed_guest,$(output)-fixed,$(source),-DFIXED) \
  $(call directed_guest,$(output)-easy,$(source),-DEASY)))
