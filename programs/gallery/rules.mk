# build/gallery/COMPILER/NAME has the bug on the line marked BUG, and NAME-fixed does not.

GALLERY_SOURCES := $(sort $(wildcard programs/gallery/*.c programs/gallery/*.cpp))
GALLERY := $(call stem,$(GALLERY_SOURCES))

$(foreach compiler,$(COMPILERS),$(foreach source,$(GALLERY_SOURCES), \
  $(eval $(call linux_guest,$(BUILD)/gallery/$(compiler)/$(call stem,$(source)),$(source),$(compiler),-static)) \
  $(eval $(call linux_guest,$(BUILD)/gallery/$(compiler)/$(call stem,$(source))-fixed,$(source),$(compiler),-static -DFIXED))))

# build/gallery/rva23 is vectorised, and build/gallery/zacas has the newer atomics too.
$(foreach compiler,rva23 zacas,$(foreach source,$(GALLERY_SOURCES), \
  $(eval $(call linux_guest,$(BUILD)/gallery/$(compiler)/$(call stem,$(source)),$(source),$(compiler),-static -O3)) \
  $(eval $(call linux_guest,$(BUILD)/gallery/$(compiler)/$(call stem,$(source))-fixed,$(source),$(compiler),-static -O3 -DFIXED))))

# build/gallery/dynamic has them for whichever glibc -L names.
$(foreach source,$(GALLERY_SOURCES), \
  $(eval $(call linux_guest,$(BUILD)/gallery/dynamic/$(call stem,$(source)),$(source),gcc,)) \
  $(eval $(call linux_guest,$(BUILD)/gallery/dynamic/$(call stem,$(source))-fixed,$(source),gcc,-DFIXED)))

.PHONY: hunt
HUNTED := $(addprefix $(BUILD)/gallery/gcc/,$(GALLERY))
hunt: deps
	@$(MAKE) --silent emulator $(HUNTED)
	@programs/gallery/hunt $(EMULATOR) $(HUNTED)
