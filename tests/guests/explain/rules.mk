# llvm has dwp, which packs split DWARF.
PACKAGES += llvm patch

# make check-explain: mends Concurrency Kit, once_cell, the gallery and the directed cases. It needs rust-src.
.PHONY: check-explain
check-explain: deps
	$(CARGO) test --release --test explain --test explain_patches -- --ignored --nocapture
