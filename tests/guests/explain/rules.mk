# llvm has dwp, which packs split DWARF.
PACKAGES += llvm patch
