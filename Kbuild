# SPDX-License-Identifier: GPL-2.0
# dm-ecraid.ko is five Rust crates and a little C. Kbuild's own rule makes one crate from one
# file of the object's name, so the rules here make crates that can use each other.
#
# There are two routes. `kernel` uses the kernel's Rust metadata, if it is there and fits. `headers`
# needs none, and is in rust/compat/headers.mk. ECRAID_ROUTE overrides the choice.

crates := ecraid_xor ecraid_wrappers ecraid_base ecraid_engine dm_ecraid
rust := $(src)/rust
compat := $(rust)/compat

obj-m := dm-ecraid.o
targets += features.h bindings.rs
clean-files += own *.rmeta fits.log
ccflags-y += -I$(obj)

kernel_fits = $(and $(CONFIG_RUST),$(wildcard $(objtree)/rust/libkernel.rmeta),$(shell \
	RUSTC_BOOTSTRAP=1 $(RUSTC) --edition=2021 --target=$(objtree)/scripts/target.json -Cpanic=abort \
	@$(objtree)/include/generated/rustc_cfg --cap-lints=allow -Zcrate-attr=no_std -Zunstable-options \
	--crate-type rlib --sysroot=/dev/null -L $(objtree)/rust --extern kernel --extern pin_init \
	--out-dir $(obj) --emit=metadata $(compat)/fits.rs 2>$(obj)/fits.log && echo y))
route := $(or $(ECRAID_ROUTE),$(if $(kernel_fits),kernel,headers))
$(if $(filter kernel headers,$(route)),,$(error ECRAID_ROUTE is kernel or headers, not $(route)))
$(if $(CONFIG_RANDSTRUCT),$(error dm-ecraid cannot follow randomised structures (CONFIG_RANDSTRUCT)))
ccflags-y += -DECRAID_ROUTE='"$(route)"'

# Defines HAS_name for each name that compat.h asks about and the kernel's headers have.
quiet_cmd_ecraid_probe = PROBE   $@
      cmd_ecraid_probe = $(CPP) $(c_flags) -DECRAID_PROBING -P $< -o $@.i; \
	grep -owF $(shell sed -n 's/^$(pound)if.* HAS_/-e /p' $<) $@.i | \
	sort -u | sed 's/^/$(pound)define HAS_/' >$@; rm $@.i

$(obj)/features.h: $(compat)/compat.h FORCE
	$(call if_changed_dep,ecraid_probe)

# bindgen parses with Clang, which rejects many of GCC's options. These are the ones that shape types.
bindgen_flags = -Wp,-MMD,$(depfile) $(NOSTDINC_FLAGS) $(LINUXINCLUDE) -I$(obj) -w \
	$(filter -D% -std=% -fms-% -funsigned-char -fshort-wchar,$(c_flags)) \
	--target=$(shell $(CC) -dumpmachine) -fno-builtin -D__BINDGEN__
bindgen_items := $(shell sed '/^$(pound)/d' $(rust)/wrappers/bindings.list)
# Rust never looks inside these. The last few mix packing and alignment, which it cannot express.
bindgen_opaque := bio_set blk_plug block_device completion device file gendisk inode mm_struct module mutex \
	page spinlock task_struct timer_list work_struct \
	alt_instr arch_lbr_state desc_struct local_apic x86_msi_.* xregs_state

quiet_cmd_ecraid_bindgen = BINDGEN $@
      cmd_ecraid_bindgen = $(BINDGEN) $< --rust-target 1.85 --use-core --ctypes-prefix ffi --formatter none \
	--with-derive-default --no-derive-debug --no-layout-tests --no-doc-comments \
	$(foreach item,$(bindgen_items),--allowlist-item '$(item)') \
	$(foreach type,$(bindgen_opaque),--opaque-type '$(type)') \
	-o $@ -- $(bindgen_flags)

$(obj)/bindings.rs: $(rust)/wrappers/shims.h $(obj)/features.h FORCE
	$(call if_changed_dep,ecraid_bindgen)

$(obj)/shims.o $(obj)/entry.o: $(obj)/%.o: $(rust)/wrappers/%.c $(obj)/features.h FORCE
	$(call if_changed_rule,cc_o_c)

# objtool knows only some of core's functions that never return. A trap after each call shows it
# the rest, and rustc's own option for that leaves such calls out.
rustflags-y += -Ztrap-unreachable=no -Cllvm-args=-trap-unreachable

# Debug information would make the module thirty times larger, and much slower to build.
rustflags-y += -Cdebuginfo=0

# The kernel's mangling spells out generic arguments, and so outgrows its limit on a symbol's length.
rustflags-y += -Csymbol-mangling-version=legacy

quiet_cmd_ecraid_crate = $(RUSTC_OR_CLIPPY_QUIET) [M] $@
      cmd_ecraid_crate = mkdir -p $(libraries); OBJTREE=$(abspath $(objtree)) \
	ECRAID_BINDINGS=$(abspath $(obj)/bindings.rs) $(RUSTC_OR_CLIPPY) $(route_flags) \
	--crate-type rlib --crate-name $(basetarget) --sysroot=/dev/null -Zunstable-options \
	-L $(libraries) --out-dir $(libraries) $(crate_flags) \
	--emit=dep-info=$(depfile),obj=$@,metadata=$(libraries)/lib$(basetarget).rmeta $< $(crate_objtool)

define rule_ecraid_crate
	$(call cmd_and_fixdep,ecraid_crate)
	$(call cmd,gen_objtooldep)
endef

# crate NAME, ROOT FILE, CRATES IT USES, FLAGS
define crate
targets += $(1).o
$(obj)/$(1).o: private crate_flags = $(addprefix --extern ,$(3)) $(4)
$(obj)/$(1).o: $(2) $(patsubst %,$(obj)/%.o,$(3)) FORCE
	+$$(call if_changed_rule,ecraid_crate)
endef

ifeq ($(route),kernel)
libraries := $(obj)
route_flags = $(rust_flags) -L $(objtree)/rust
route_crates := kernel pin_init
route_objects := $(addsuffix .o,$(crates))
crate_objtool = $(cmd_objtool)
else
include $(compat)/headers.mk
endif
dm-ecraid-y := $(route_objects) shims.o entry.o

in_kernel := -Zcrate-attr=no_std $(addprefix --extern ,$(route_crates))
# The crates that Cargo also builds answer to its lints, not to the kernel's house rules.
shared := --cap-lints=allow

$(eval $(call crate,ecraid_xor,$(rust)/xor/src/lib.rs,,$(shared)))
$(eval $(call crate,ecraid_wrappers,$(rust)/wrappers/src/lib.rs,ecraid_xor,$(in_kernel)))
$(eval $(call crate,ecraid_base,$(rust)/wrappers/base/lib.rs,ecraid_wrappers,$(in_kernel)))
$(eval $(call crate,ecraid_engine,$(rust)/engine/src/lib.rs,ecraid_base,$(shared)))
$(eval $(call crate,dm_ecraid,$(rust)/module/lib.rs,ecraid_wrappers ecraid_base ecraid_engine,$(in_kernel)))
$(obj)/ecraid_wrappers.o: $(obj)/bindings.rs

# How much stack the module needs depends on the compiler, and an overflow is a panic. KASAN's is larger.
ECRAID_STACK_LIMIT ?= 13312
always-$(if $(CONFIG_KASAN),,$(CONFIG_X86_64)) += stack.log
quiet_cmd_ecraid_stack = STACK   $<
      cmd_ecraid_stack = $(OBJDUMP) -dr --no-show-raw-insn $< | \
	awk -v limit=$(ECRAID_STACK_LIMIT) -f $(rust)/../scripts/stack-depth.awk >$@ || { cat $@; \
	echo "dm-ecraid could overflow the kernel's stack when built with $$($(RUSTC) --version): use another rustc"; exit 1; } >&2

$(obj)/stack.log: $(obj)/dm-ecraid.o FORCE
	$(call if_changed,ecraid_stack)
