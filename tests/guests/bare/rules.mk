# build/board/NAME.elf: the guests of tests/bare.rs.

board_guest = $(eval $(call bare_guest,$(BUILD)/board/$1.elf,tests/guests/bare/$2.c,$3))

$(foreach name,htif paging pmp signature timer traps,$(call board_guest,$(name),$(name)))
$(call board_guest,uart,uart,-DHARTS=3)

# A kernel for OpenSBI to start.
programs: $(BUILD)/board/supervisor.elf
$(BUILD)/board/supervisor.elf: $(addprefix tests/guests/bare/,supervisor.c supervisor.ld board.h)
	@mkdir -p $(@D)
	$(BARE_CC) $(GUEST_FLAGS) -march=rv64imac_zicsr -mabi=lp64 -mcmodel=medany -ffreestanding -nostdlib \
	  -Wl,--no-warn-rwx-segments,--no-relax -T tests/guests/bare/supervisor.ld $< -o $@
