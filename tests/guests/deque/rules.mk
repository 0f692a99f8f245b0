# make check-search: the directed cases from ten seeds each, and crossbeam-deque without a fence. It needs rustup.
.PHONY: check-search
check-search: deps
	$(CARGO) test --release --test directed -- --ignored --nocapture
