# SPDX-License-Identifier: GPL-2.0
# dm-ecraid.ko is five Rust crates and the C shims. Kbuild's own rule makes one crate from one
# file of the object's name, so the rules here make crates that can use each other.

crates := ecraid_xor ecraid_wrappers ecraid_base ecraid_engine dm_ecraid

obj-m := dm-ecraid.o
dm-ecraid-y := $(addsuffix .o,$(crates)) rust/wrappers/shims.o
targets += bindings.rs

# bindgen parses with Clang, which rejects many of GCC's options. These are the ones that shape types.
bindgen_flags = -Wp,-MMD,$(depfile) $(NOSTDINC_FLAGS) $(LINUXINCLUDE) -w \
	$(filter -D% -std=% -fms-% -funsigned-char -fshort-wchar,$(c_flags)) \
	--target=$(shell $(CC) -dumpmachine) -fno-builtin -D__BINDGEN__
bindgen_items := (ecraid|ECRAID|dm|DM)_.* target_type status_type_t iterate_devices_callout_fn xor_gen xxh64 \
	mapped_device map_info dax_device dax_access_mode

quiet_cmd_ecraid_bindgen = BINDGEN $@
      cmd_ecraid_bindgen = $(BINDGEN) $< --rust-target 1.85 --use-core --ctypes-prefix ffi \
	--with-derive-default --no-derive-debug --no-layout-tests --no-doc-comments --no-recursive-allowlist \
	$(foreach item,$(bindgen_items),--allowlist-item '$(item)') \
	-o $@ -- $(bindgen_flags)

$(obj)/bindings.rs: $(src)/rust/wrappers/shims.h FORCE
	$(call if_changed_dep,ecraid_bindgen)

# objtool knows only some of core's functions that never return. A trap after each call shows it
# the rest, and rustc's own option for that leaves such calls out.
rustflags-y += -Ztrap-unreachable=no -Cllvm-args=-trap-unreachable

# Debug information would make the module thirty times larger, and much slower to build.
rustflags-y += -Cdebuginfo=0

# The kernel's mangling spells out generic arguments, and so outgrows its limit on a symbol's length.
rustflags-y += -Csymbol-mangling-version=legacy

quiet_cmd_ecraid_crate = $(RUSTC_OR_CLIPPY_QUIET) $(quiet_modtag) $@
      cmd_ecraid_crate = OBJTREE=$(abspath $(objtree)) RUST_MODFILE=$(modfile) \
	ECRAID_BINDINGS=$(abspath $(obj)/bindings.rs) $(RUSTC_OR_CLIPPY) $(rust_flags) \
	--crate-type rlib --crate-name $(basetarget) --sysroot=/dev/null -Zunstable-options \
	-L $(objtree)/rust -L $(obj) --out-dir $(obj) $(crate_flags) \
	--emit=dep-info=$(depfile),obj=$@,metadata=$(obj)/lib$(basetarget).rmeta $< $(cmd_objtool)

define rule_ecraid_crate
	$(call cmd_and_fixdep,ecraid_crate)
	$(call cmd,gen_objtooldep)
endef

# crate NAME, ROOT FILE, CRATES IT USES, FLAGS
define crate
$(obj)/$(1).o: private crate_flags = $(addprefix --extern ,$(3)) $(4)
$(obj)/$(1).o: $(src)/rust/$(2) $(patsubst %,$(obj)/%.o,$(3)) FORCE
	+$$(call if_changed_rule,ecraid_crate)
endef

in_kernel = -Zcrate-attr=no_std -Zcrate-attr=feature\(used_with_arg\) --extern kernel --extern pin_init
# The crates that Cargo also builds answer to its lints, not to the kernel's house rules.
shared := --cap-lints=allow

$(eval $(call crate,ecraid_xor,xor/src/lib.rs,,$(shared)))
$(eval $(call crate,ecraid_wrappers,wrappers/src/lib.rs,ecraid_xor,$(in_kernel)))
$(eval $(call crate,ecraid_base,wrappers/base/lib.rs,ecraid_wrappers,$(in_kernel)))
$(eval $(call crate,ecraid_engine,engine/src/lib.rs,ecraid_base,$(shared)))
$(eval $(call crate,dm_ecraid,module/lib.rs,ecraid_wrappers ecraid_base ecraid_engine,$(in_kernel)))
$(obj)/ecraid_wrappers.o: $(obj)/bindings.rs
