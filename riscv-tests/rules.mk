# make riscv-tests RISCV_TESTS=DIR   run a built copy of the official tests, and compare with passing.txt

.PHONY: riscv-tests
RISCV_TESTS_RUNS ?= 20

riscv-tests: emulator
	@riscv-tests/compare $(EMULATOR) "$(RISCV_TESTS)" $(RISCV_TESTS_RUNS)
