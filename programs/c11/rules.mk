# build/c11/COMPILER/NAME is correct C11, and NAME-weakN is its twin N: one for each row of outcomes.tsv.

# $(call c11_guest,COMPILER,NAME WEAK)
c11_guest = $(call linux_guest,$(BUILD)/c11/$1/$(word 1,$2)$(filter-out -weak0,-weak$(word 2,$2)), \
  programs/c11/$(word 1,$2).c,$1,-std=c11 -static -DWEAK=$(word 2,$2))

$(foreach row,$(shell awk '/^[a-z]/ { print $$1 "=" $$2 }' programs/c11/outcomes.tsv), \
  $(foreach compiler,$(COMPILERS),$(eval $(call c11_guest,$(compiler),$(subst =, ,$(row))))))
