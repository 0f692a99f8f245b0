# build/ck/NAME: a test of Concurrency Kit, from Debian 13's source package. tests.tsv lists them.
# make ck: all of them.

CK_SOURCE := $(BUILD)/debian/source/ck
CK_TESTS := $(addprefix $(BUILD)/ck/,$(shell awk '/^[a-z]/ { print $$1 }' programs/ck/tests.tsv))

.PHONY: ck
ck: $(CK_TESTS)

$(CK_TESTS): programs/ck/build programs/ck/tests.tsv | $(CK_SOURCE)
	programs/ck/build $(CK_SOURCE) $(@F) $@
