# SPDX-License-Identifier: GPL-2.0
# The route from the headers alone: our own `core`, a stand-in for the `kernel` crate, and the code
# generation that the kernel's configuration asks of C.

rustc_minor := $(shell $(RUSTC) --version 2>/dev/null | cut -d. -f2)
rustc_from = $(shell [ "$(rustc_minor)" -ge $(1) ] 2>/dev/null && echo y)
RUST_LIB_SRC ?= $(shell $(RUSTC) --print sysroot 2>/dev/null)/lib/rustlib/src/rust/library
core_source := $(RUST_LIB_SRC)/core/src/lib.rs

obstacle = $(or \
	$(if $(CONFIG_X86_64),,needs an x86-64 kernel or else the kernel's Rust metadata), \
	$(if $(CONFIG_CFI)$(CONFIG_CFI_CLANG),needs the kernel's Rust metadata when the kernel checks indirect calls (CONFIG_CFI)), \
	$(if $(call rustc_from,85),,needs rustc 1.85 or newer: install rustc), \
	$(if $(wildcard $(core_source)),,needs the source of Rust's core library: install rust-src))

libraries := $(obj)/own
target_features := -mmx -sse -sse2 -sse3 -ssse3 -sse4.1 -sse4.2 -avx -avx2 +soft-float \
	$(if $(CONFIG_MITIGATION_RETPOLINE),+retpoline-external-thunk +retpoline-indirect-branches +retpoline-indirect-calls) \
	$(if $(CONFIG_MITIGATION_SLS),+harden-sls-ijmp +harden-sls-ret)

# The compiler's own bare target gives the lines whose form changes between its versions.
quiet_cmd_ecraid_target = TARGET  $@
      cmd_ecraid_target = $(if $(obstacle),echo "dm-ecraid $(obstacle)" >&2; exit 1;) \
	{ echo '{'; $(RUSTC) -Zunstable-options --print target-spec-json --target x86_64-unknown-none | \
		sed -nE 's/^(  "(arch|data-layout|rustc-abi|target-pointer-width)": [^,]*),?$$/\1,/p'; \
	echo '"llvm-target": "x86_64-linux-gnu", "features": "$(subst $(space),$(comma),$(strip $(target_features)))"'; \
	echo '}'; } >$@; : $(rustc_minor)

targets += target.json
$(obj)/target.json: FORCE
	$(call if_changed,ecraid_target)

cs_prefix := $(if $(call rustc_from,91),-Zindirect-branch-cs-prefix,-Zllvm_module_flag=indirect_branch_cs_prefix:u32:1:override)
mitigations-$(CONFIG_MITIGATION_RETPOLINE) += $(cs_prefix)
mitigations-$(CONFIG_MITIGATION_RETHUNK) += -Zfunction-return=thunk-extern
mitigations-$(CONFIG_X86_KERNEL_IBT) += -Zcf-protection=branch $(if $(call rustc_from,93),-Cjump-tables=n,-Zno-jump-tables)
mitigations-$(CONFIG_CALL_PADDING) += -Zpatchable-function-entry=$(CONFIG_FUNCTION_PADDING_BYTES),$(CONFIG_FUNCTION_PADDING_BYTES)

code_flags := --target=$(obj)/target.json -Ctarget-cpu=x86-64 -Ztune-cpu=generic -Ccode-model=kernel \
	-Crelocation-model=static -Cno-redzone=y -Cpanic=abort -Cforce-unwind-tables=n -Cembed-bitcode=n \
	-Copt-level=2 -Ccodegen-units=1 -Coverflow-checks=y -Zmerge-functions=disabled -Zfunction-sections=y \
	$(if $(CONFIG_FRAME_POINTER),-Cforce-frame-pointers=y) $(if $(CONFIG_KASAN),--cfg CONFIG_KASAN) $(mitigations-y)
route_flags = $(if $(filter core,$(basetarget)),,$(rust_common_flags)) $(code_flags) $(rustflags-y) $(KRUSTFLAGS)
route_crates := kernel

core_flags := --cap-lints=allow --cfg no_fp_fmt_parse --edition=$(if $(call rustc_from,87),2024,2021)
$(eval $(call crate,core,$(core_source),,$(core_flags)))
$(eval $(call crate,compiler_builtins,$(compat)/builtins.rs,,--cap-lints=allow))
$(eval $(call crate,kernel,$(compat)/kernel/lib.rs,,))
$(obj)/core.o: private RUSTC_OR_CLIPPY = $(RUSTC)
$(obj)/core.o: $(obj)/target.json
$(obj)/compiler_builtins.o: $(obj)/core.o
$(obj)/kernel.o $(obj)/ecraid_xor.o: $(obj)/compiler_builtins.o
$(obj)/kernel.o: $(obj)/bindings.rs
$(obj)/ecraid_wrappers.o: $(obj)/kernel.o
ccflags-y += -DECRAID_STAND_IN

# Most of `core` is unused, and some of that calls for routines that the kernel does not have.
quiet_cmd_ecraid_link = LD [M]  $@
      cmd_ecraid_link = $(LD) $(KBUILD_LDFLAGS) -r --gc-sections -u ecraid_module_start -u ecraid_module_stop \
	-T $(compat)/merge.lds -o $@ $(filter %.o,$^); \
	$(OBJCOPY) --strip-unneeded --wildcard --keep-symbol='_[ZR]*' --keep-symbol='rust_*' $@ $(cmd_objtool)

$(obj)/rust.o: $(patsubst %,$(obj)/%.o,$(crates) kernel core) $(compat)/merge.lds FORCE
	$(call if_changed,ecraid_link)

$(obj)/stand_in.o: $(compat)/kernel/shims.c $(obj)/features.h FORCE
	$(call if_changed_rule,cc_o_c)

route_objects := rust.o stand_in.o
