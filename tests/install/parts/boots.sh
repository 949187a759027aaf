# shellcheck shell=bash
# SPDX-License-Identifier: GPL-2.0
# Arrays for data, with systemd and udev: made on Debian's stable kernel, used on that of backports
# after the upgrade, and then on the stable one again.

a_remote_array_is_stopped_before_the_network() { grep -a 'raidtool.*Stopped remote' "$MACHINE/console-boot-3"; }

test_boots() {
  need_upgraded
  new_machine boots
  add_disks 64M home{1..5} vault{1..4} short{1..4}
  add_disks 256M slices
  install_system "$UPGRADED"
  boot boot-1 "$STOCK" "$STABLE" || return 0
  ABSENT=short4 boot boot-2 "$UPGRADED" "$BACKPORT" || return 0
  # LVM's unit removes all mapped devices at shutdown, and would hide what raidtool-stop does.
  boot boot-3 "$UPGRADED" "$STABLE" systemd.mask=blk-availability.service systemd.journald.forward_to_console || return 0
  check a_remote_array_is_stopped_before_the_network
}
