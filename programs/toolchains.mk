# How guests are compiled. Recipes name a compiler as $(CC.gcc), $(CXX.clang) and so on.

COMPILERS := gcc clang
CC.gcc := riscv64-linux-gnu-gcc
CXX.gcc := riscv64-linux-gnu-g++
CC.clang := programs/cross-clang
CXX.clang := programs/cross-clang --driver-mode=g++

# For RVA23U64 with Zacas and Zalasr, which Clang 19 still calls experimental.
PACKAGES += clang-19 lld-19
RVA23 := CLANG=clang-19 programs/cross-clang -fuse-ld=lld-19 -menable-experimental-extensions
CC.rva23 := $(RVA23) -march=rva23u64
CC.zacas := $(RVA23) -march=rva23u64_zabha_zacas1p0_zalasr0p1
CXX.rva23 := $(CC.rva23) --driver-mode=g++
CXX.zacas := $(CC.zacas) --driver-mode=g++

GUEST_FLAGS := -O2 -g -Wall -Wextra

BARE_CC := riscv64-unknown-elf-gcc
BARE_RUNTIME := programs/bare/start.S programs/bare/link.ld
BARE_FLAGS := $(GUEST_FLAGS) -march=rv64gc -mabi=lp64d -mcmodel=medany -ffreestanding -nostdlib \
  -Wl,--no-warn-rwx-segments,--no-relax -T programs/bare/link.ld programs/bare/start.S

# $(call bare_guest,OUTPUT,SOURCE,FLAGS): the rule for a program that defines hart_main.
define bare_guest
programs: $1
$1: $2 $(BARE_RUNTIME) $(wildcard $(dir $2)*.h)
	@mkdir -p $$(@D)
	$$(BARE_CC) $$(BARE_FLAGS) $3 $$< -o $$@
endef

# $(call linux_guest,OUTPUT,SOURCE,COMPILER,FLAGS): the rule for a Linux program in C or C++.
define linux_guest
programs: $1
$1: $2 $(wildcard $(dir $2)*.h $(dir $2)../*.h programs/*.h)
	@mkdir -p $$(@D)
	$$($(if $(filter %.cpp,$2),CXX,CC).$3) $(if $(filter %.cpp,$2),-std=c++17) $$(GUEST_FLAGS) -pthread $4 $$< -o $$@
endef

# $(call stem,PATH): a file's name without folder and extension.
stem = $(basename $(notdir $1))
