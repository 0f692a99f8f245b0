# build/linux/{static,dynamic}/NAME: correct programs whose output does not depend on the schedule.

$(foreach source,$(sort $(wildcard tests/guests/linux/*.c tests/guests/linux/*.cpp)), \
  $(eval $(call linux_guest,$(BUILD)/linux/static/$(call stem,$(source)),$(source),gcc,-static)) \
  $(eval $(call linux_guest,$(BUILD)/linux/dynamic/$(call stem,$(source)),$(source),gcc,)))

# `env` finds Go on the PATH that the Makefile extends; make itself would search the old one.
programs: $(BUILD)/linux/static/goroutines
$(BUILD)/linux/static/goroutines: tests/guests/linux/goroutines.go
	env CGO_ENABLED=0 GOOS=linux GOARCH=riscv64 go build -o $@ $<
