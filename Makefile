# SPDX-License-Identifier: GPL-2.0
# make                 the module and the tool, in build/; sets up what is missing
# make SERIES=6.12     the same for another of Debian's kernels; ROUTE=headers forgoes the kernel's Rust
# make KDIR=DIR        the same against a kernel's headers or prepared tree, with the host's own tools
# make module | tool   one of the two; PROFILE=release for the tool's release build
# make lint | test | test-kernels | simulate | demo | bench | deb | clean

PROFILE ?= dev
MODULE_DIR ?= build/module$(addprefix -,$(SERIES))$(addprefix -,$(ROUTE))
CARGO := scripts/cargo

sources = $(shell find $(wildcard $(1)) -type f)
MODULE_SOURCES = Kbuild $(call sources,rust/engine/src rust/xor/src rust/wrappers rust/module rust/compat)
TOOL_SOURCES = Cargo.toml $(wildcard Cargo.lock) $(call sources,tools rust/base rust/engine/src rust/xor/src)
KERNEL_CRATES := rust/wrappers/src/lib.rs rust/wrappers/base/lib.rs rust/module/lib.rs \
	rust/compat/kernel/lib.rs rust/compat/builtins.rs rust/compat/fits.rs

root_tree = "$$(scripts/kernel-tree '$(SERIES)' '$(ROUTE)')"
ifdef KDIR
kernel_make = $(MAKE) -C $(KDIR)
else ifdef ROOT_KDIR
# Another tree to build against with the tools of the Debian 13 root, or with its own `cc`.
kernel_make = scripts/setup && scripts/in-root --bind $(ROOT_KDIR) \
	make -C $(ROOT_KDIR) $(addprefix CC=,$(wildcard $(ROOT_KDIR)/cc))
else
kernel_make = tree=$(root_tree) && scripts/in-root make -C "$$tree"
endif
# kbuild OUTPUT, ARGUMENTS. Older kernels build only beside the source, so OUTPUT gets links to it.
kbuild = mkdir -p $(1) && $(if $(wildcard $(1)/Makefile),rm -rf $(1)/Makefile $(1)/rust &&) \
	ln -sf $(CURDIR)/Kbuild $(CURDIR)/rust $(1) && \
	$(kernel_make) --no-print-directory M=$(abspath $(1)) $(addprefix ECRAID_ROUTE=,$(ROUTE)) $(2)

.PHONY: all demo test bench module tool setup lint lint-format lint-host lint-kernel lint-stack lint-shell clean FORCE
.DELETE_ON_ERROR:

all: module tool
module: $(MODULE_DIR)/dm-ecraid.ko
tool: build/$(PROFILE)/raidtool

setup:
	@scripts/setup

# Changes when the kernel does, so that the module is built again.
$(MODULE_DIR)/kernel: FORCE
	@mkdir -p $(@D)
	@$(if $(KDIR)$(ROOT_KDIR),scripts/kernel-stamp $(or $(KDIR),$(ROOT_KDIR)), \
		tree=$(root_tree) && scripts/kernel-stamp --root "$$tree") >$@.new
	@if cmp -s $@.new $@; then rm $@.new; else mv $@.new $@; fi

$(MODULE_DIR)/dm-ecraid.ko: $(MODULE_SOURCES) $(MODULE_DIR)/kernel
	+$(call kbuild,$(@D),modules)
	@touch $@

build/$(PROFILE)/raidtool: $(TOOL_SOURCES)
	$(CARGO) build --profile $(PROFILE) -p raidtool
	install -D $(or $(CARGO_TARGET_DIR),target)/$(PROFILE:dev=debug)/raidtool $@

# BENCH holds arguments for the benchmark, such as `spinning --only 4k` or `--publish`.
bench: all
	$(CARGO) build -p ecraid-bench
	$(or $(CARGO_TARGET_DIR),target)/debug/ecraid-bench $(BENCH)

demo:
	@scripts/demo

test:
	@scripts/test

# Runs seeds from SEED on for SECONDS; with only SEED, replays it. TRACE=1 or 2 prints what happens.
.PHONY: simulate
simulate:
	$(CARGO) run --release -p ecraid-sim -- --seconds $(or $(SECONDS),$(if $(SEED),0,60)) \
		$(if $(SEED),--seed $(SEED)) $(if $(TRACE),--trace $(TRACE))

# KERNELS picks some series; by default, all that the archive holds.
.PHONY: test-kernels
test-kernels:
	tests/kernels/run $(KERNELS)

.PHONY: deb test-install test-debug test-avx512
deb:
	scripts/deb

# PARTS picks some of: source packages boots root upgrade virtme cargo.
test-install: deb
	scripts/test-install $(PARTS)

# TESTS holds arguments for tests/vm/run, such as `io` or `--jobs 1`.
test-debug:
	kernel=$$(scripts/debug-kernel) && tests/vm/run --kernel "$$kernel" --memory 2G --limit 3600 $(TESTS)

test-avx512: module
	tests/avx512/run

lint: lint-format lint-host lint-kernel lint-stack lint-shell

lint-format: setup
	$(CARGO) fmt --all --check
	scripts/in-root rustfmt --check $(KERNEL_CRATES)

lint-host:
	$(CARGO) clippy --workspace --all-targets -- -D warnings

# Unoptimised and unlinked, since only the diagnostics matter. SERIES and ROUTE pick the route.
# Only Rust 1.85 wants brackets around shifts, and only newer kernels turn that off themselves.
lint-kernel:
	+$(call kbuild,build/clippy$(addprefix -,$(SERIES))$(addprefix -,$(ROUTE)),CLIPPY=1 KRUSTFLAGS='-Dwarnings -Aclippy::precedence -Copt-level=0' KCFLAGS=-Werror dm_ecraid.o shims.o entry.o)

# Of the 16 KiB, the rest is for the system call above, and for the allocator and drivers below.
lint-stack: module setup
	scripts/in-root objdump -dr --no-show-raw-insn $(MODULE_DIR)/dm-ecraid.ko | \
		awk -v limit=10240 -f scripts/stack-depth.awk

lint-shell: setup
	find . \( -name .git -o -path ./build -o -path ./dist -o -path ./target \) -prune -o -type f -exec \
		awk '/^(#!.*sh$$|# shellcheck shell=)/ { print FILENAME; nextfile } FNR > 1 { nextfile }' {} + | \
		xargs scripts/in-root shellcheck --external-sources

clean:
	rm -rf build dist target
