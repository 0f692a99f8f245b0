# make mutants         switch each ordering rule off in turn, and see the tests notice
# make litmus-corpus   compare with herd7's answers on a copy of the public corpus in LITMUS_CORPUS
# make litmus-programs run that corpus as programs, cold and warm, and count the states that the search reaches

.PHONY: mutants litmus-corpus litmus-programs

LITMUS_CORPUS ?= ../shared/litmus

# A profile of its own keeps this build from replacing the real emulator in target/release.
mutants:
	$(CARGO) test --profile unoptimized --features mutants --test mutants

litmus-corpus: emulator
	$(LITMUS_CORPUS)/compare $(EMULATOR) $(LITMUS_CORPUS)/corpus --exhaustive
	$(LITMUS_CORPUS)/compare --every 10 $(EMULATOR) $(LITMUS_CORPUS)/corpus --exhaustive --check

litmus-programs: emulator
	$(foreach sites,cold warm,$(EMULATOR) litmus --as-program $(sites) --stop-early --runs 50000 --expect $(LITMUS_CORPUS)/corpus $(LITMUS_CORPUS)/corpus &&) true
