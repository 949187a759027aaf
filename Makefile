# make                 the module and the tool, in build/; sets up what is missing
# make KDIR=DIR        the same against a prepared 7.3 kernel tree, with the host's own tools
# make module | tool   one of the two; PROFILE=release for the tool's release build
# make lint | test | demo | bench | deb | clean

PROFILE ?= dev
MODULE_DIR ?= build/module
CARGO := scripts/cargo

sources = $(shell find $(wildcard $(1)) -type f)
TOOL_SOURCES := Cargo.toml Cargo.lock $(call sources,tools rust/base rust/engine rust/xor)

.PHONY: all module tool setup lint clean
.DELETE_ON_ERROR:

all: $(if $(wildcard tools/raidtool),tool)
tool: build/$(PROFILE)/raidtool

setup:
	@scripts/setup

build/$(PROFILE)/raidtool: $(TOOL_SOURCES)
	$(CARGO) build --profile $(PROFILE) -p raidtool
	install -D $(or $(CARGO_TARGET_DIR),target)/$(PROFILE:dev=debug)/raidtool $@

clean:
	rm -rf build dist target
