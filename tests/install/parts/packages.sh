# shellcheck shell=bash
# SPDX-License-Identifier: GPL-2.0
# What apt and DKMS do with the packages. The checks that change anything work on SCRATCH, a copy of
# STOCK, each going on from the one before.

SCRATCH=$INSTALL/scratch

in_scratch() { inside "$SCRATCH" "$@"; }
scratch_apt() { apt_in "$SCRATCH" "$@" >"$INSTALL/apt.log" 2>&1 || { cat "$INSTALL/apt.log"; return 1; }; }
apt_said() { grep -F "$1" "$INSTALL/apt.log"; }

installing_needs_no_backports_and_no_kernel_source() {
  not grep -r backports "$STOCK/etc/apt"
  not grep -E '^Package: linux-source|^Version: .*~bpo' "$STOCK/var/lib/dpkg/status"
  has_module "$STOCK" "$STABLE"
  initramfs_holds "$STOCK" "$STABLE" updates/dkms/dm-ecraid.ko
  initramfs_holds "$STOCK" "$STABLE" sbin/raidtool
  [ "$(du -sm "$STOCK/var/lib/dkms" | cut -f1)" -lt 10 ]
}

raidtool_brings_its_manual_and_completions() {
  zgrep -F -- '\-\-hook' "$STOCK/usr/share/man/man8/raidtool-monitor.8.gz"
  inside "$STOCK" bash -c '. /usr/share/bash-completion/completions/raidtool && complete -p raidtool'
  inside "$STOCK" udevadm verify /usr/lib/udev/rules.d/69-raidtool.rules
}

a_kernel_of_a_newer_series_gets_the_module() {
  dpkg --compare-versions "$(cut -d. -f1,2 <<<"$BACKPORT")" gt "$(cut -d. -f1,2 <<<"$STABLE")"
  has_module "$UPGRADED" "$BACKPORT"
  has_module "$UPGRADED" "$STABLE"
  initramfs_holds "$UPGRADED" "$BACKPORT" dm-ecraid.ko
  not grep 'ecraid: ' "$INSTALL/upgraded.log"
}

a_failed_build_for_a_new_kernel_does_not_break_apt() {
  in_scratch dpkg-divert --rename /usr/bin/rustc
  ln -s false "$SCRATCH/usr/bin/rustc"
  scratch_apt install -t trixie-backports linux-image-amd64 linux-headers-amd64
  apt_said "no module for kernel $BACKPORT: the build failed. See /var/log/ecraid-dkms/$BACKPORT.log"
  grep 'make.*\*\*\*' "$SCRATCH/var/log/ecraid-dkms/$BACKPORT.log"
  all_configured "$SCRATCH"
  [ -s "$SCRATCH/boot/initrd.img-$BACKPORT" ]
  not has_module "$SCRATCH" "$BACKPORT"
  has_module "$SCRATCH" "$STABLE"
}

a_failed_build_of_a_new_version_keeps_the_previous_module() {
  scratch_apt reinstall "$CHECKOUT"/dist/ecraid-dkms_*.deb
  apt_said "kernel $STABLE keeps its previous module: the build failed"
  all_configured "$SCRATCH"
  has_module "$SCRATCH" "$STABLE"
  in_scratch update-initramfs -u -k "$STABLE"
  initramfs_holds "$SCRATCH" "$STABLE" ecraid-previous/dm-ecraid.ko
}

a_kernel_without_headers_gets_a_message() {
  scratch_apt install --allow-downgrades linux-headers-amd64/trixie "linux-headers-$BACKPORT-"
  apt_said "no module for kernel $BACKPORT: it has no headers. Run: apt install linux-headers-$BACKPORT"
}

reconfiguring_replaces_the_previous_module() {
  rm "$SCRATCH/usr/bin/rustc"
  in_scratch dpkg-divert --rename --remove /usr/bin/rustc
  in_scratch env DEBIAN_FRONTEND=noninteractive dpkg-reconfigure ecraid-dkms
  [ ! -e "$SCRATCH/usr/lib/modules/$STABLE/updates/ecraid-previous" ]
  initramfs_holds "$SCRATCH" "$STABLE" updates/dkms/dm-ecraid.ko
}

the_module_is_built_when_the_headers_follow() {
  scratch_apt install "linux-headers-$BACKPORT"
  not apt_said 'ecraid: '
  initramfs_holds "$SCRATCH" "$BACKPORT" updates/dkms/dm-ecraid.ko
}

with_assembly_turned_off_the_initramfs_starts_nothing() {
  ln -s /dev/null "$SCRATCH/etc/udev/rules.d/69-raidtool.rules"
  in_scratch update-initramfs -u -k "$STABLE"
  rm "$SCRATCH/etc/udev/rules.d/69-raidtool.rules"
  initramfs_holds "$SCRATCH" "$STABLE" '^init$'
  not initramfs_holds "$SCRATCH" "$STABLE" raidtool
}

purging_leaves_nothing() {
  scratch_apt purge raidtool ecraid-dkms
  not has_module "$SCRATCH" "$STABLE"
  not has_module "$SCRATCH" "$BACKPORT"
  [ -z "$(find "$SCRATCH" -name '*ecraid*' -o -name '*raidtool*')" ]
}

test_packages() {
  need_upgraded
  check installing_needs_no_backports_and_no_kernel_source
  check raidtool_brings_its_manual_and_completions
  check a_kernel_of_a_newer_series_gets_the_module
  copy_root "$STOCK" "$SCRATCH"
  add_backports "$SCRATCH"
  check a_failed_build_for_a_new_kernel_does_not_break_apt
  check a_failed_build_of_a_new_version_keeps_the_previous_module
  check a_kernel_without_headers_gets_a_message
  check reconfiguring_replaces_the_previous_module
  check the_module_is_built_when_the_headers_follow
  check with_assembly_turned_off_the_initramfs_starts_nothing
  check purging_leaves_nothing
  rm -rf --one-file-system "$SCRATCH"
}
