# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# The source package, and lintian's verdict on all that `make deb` makes.

LINTIAN=$INSTALL/lintian

install_lintian() { logged bootstrap bootstrap "$LINTIAN" lintian; }

lintian_has_no_complaint() {
  inside "$LINTIAN" lintian --allow-root --display-info --fail-on error,warning,info "$CHECKOUT"/dist/ecraid_*.changes
}

# The binary packages were built from that tree, with no network.
the_source_package_unpacks_to_the_tree_that_was_built() {
  rm -rf "$INSTALL/unpacked"
  inside "$LINTIAN" dpkg-source --extract "$CHECKOUT"/dist/ecraid_*.dsc "$INSTALL/unpacked"
  diff -r --exclude=.gitignore "$INSTALL/unpacked" "$CHECKOUT/build/deb/ecraid"
  rm -r "$INSTALL/unpacked"
}

test_source() {
  step install_lintian 1 "Making a Debian 13 root with lintian"
  check lintian_has_no_complaint
  check the_source_package_unpacks_to_the_tree_that_was_built
}
