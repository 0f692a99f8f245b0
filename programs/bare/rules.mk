# build/bare/NAME.elf lacks a fence and NAME-fixed.elf has it. Run them with --harts 2 or more.

# $(call bare_pair,NAME,SOURCE,BROKEN FLAGS,MENDED FLAGS)
bare_pair = \
  $(eval $(call bare_guest,$(BUILD)/bare/$1.elf,programs/bare/$2.c,$3)) \
  $(eval $(call bare_guest,$(BUILD)/bare/$1-fixed.elf,programs/bare/$2.c,$4))

$(foreach name,peterson queue spinlock,$(call bare_pair,$(name),$(name),,-DFIXED))
$(foreach shape,SB MP_WW MP_RR LB,$(call bare_pair,$(shape),shapes,-D$(shape),-D$(shape) -DFIXED))

comma := ,
$(call bare_pair,doorbell,doorbell,-DSEND='"w$$(comma)w"',)
