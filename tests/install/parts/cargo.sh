# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# raidtool alone, from the repository.

# The build of the dependencies is kept. Cargo would take that of our own crates for the
# repository's too, so those are removed.
cargo_installs_raidtool_from_git() {
  local prefix=$CHECKOUT/build/cargo-install
  rm -rf "$prefix"/{bin/raidtool,.crates*} "$prefix"/target/release/.fingerprint/{raidtool,ecraid,devicemapper-sys}-*
  "$CHECKOUT/scripts/cargo" install --locked --git "file://$CHECKOUT" raidtool --root "$prefix" --target-dir "$prefix/target"
  "$prefix/bin/raidtool" code list | grep -i hcode
}

test_cargo() { check cargo_installs_raidtool_from_git; }
