# make check-audit     audit must call each of the 51 removals of fatal.tsv needed, within 20 s each
# make check-ck-clean  test must pass each of Concurrency Kit's clean tests, within 5 s each

.PHONY: check-audit check-ck-clean

check-audit: emulator ck
	programs/audit/check removals $(EMULATOR) $(BUILD)/ck

check-ck-clean: emulator ck
	programs/audit/check clean $(EMULATOR) $(BUILD)/ck
