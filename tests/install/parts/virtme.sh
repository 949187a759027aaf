# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# The installed module under virtme-ng.

the_module_loads_under_virtme_ng() {
  local options=(--run "/boot/vmlinuz-$BACKPORT" --cpus 1 --memory 1G --disable-microvm)
  has_kvm || options+=(--disable-kvm)
  timeout 1800 "$CHECKOUT/scripts/in-root" --root "$UPGRADED" vng "${options[@]}" \
    --exec 'modprobe dm-ecraid && dmsetup targets' </dev/null 2>&1 | tee /dev/stderr | grep '^ecraid '
}

test_virtme() {
  need_upgraded
  check the_module_loads_under_virtme_ng
}
