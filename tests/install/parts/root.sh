# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# The root filesystem on an array. After the first boot the plain disk is gone for good.

test_root() {
  local own line=(root=LABEL=system ro)
  need_upgraded
  new_machine root
  add_disks 512M system{1..5}
  add_disks 512M swap
  inside "$STOCK" mkswap --quiet --label swap "$MACHINE/swap.img" 2>/dev/null
  install_system "$UPGRADED"
  boot root-1 "$STOCK" "$STABLE" || return 0
  own=$MACHINE/initrd.img
  inside "$STOCK" debugfs -R "dump /root/initrd.img $own" "$MACHINE/root.img" 2>/dev/null
  INITRD=$own ABSENT=root boot root-2 "$STOCK" "$STABLE" "${line[@]}" late=system3 resume=LABEL=swap || return 0
  # No guest has this name, so only a kernel that wakes runs to its end.
  INITRD=$own ABSENT=root boot root-2-woken "$STOCK" "$STABLE" "${line[@]}" resume=LABEL=swap || return 0
  INITRD=$own ABSENT="root system2" boot root-3 "$STOCK" "$STABLE" "${line[@]}" resume=LABEL=system || return 0
  ABSENT=root boot root-4 "$UPGRADED" "$BACKPORT" "${line[@]}" || return 0
}
