# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# An upgrade from the packages of release 0.1.0, which need Linux 7.3 and its source.

RELEASED=$INSTALL/released
RENEWED=$INSTALL/renewed

install_released() {
  local version
  copy_root "$CLEAN" "$RELEASED"
  add_backports "$RELEASED"
  # With -t, apt would take a newer libelf than the one that the released package builds with.
  logged kernel apt_in "$RELEASED" install linux-{image,headers}-amd64/trixie-backports
  version=$(inside "$RELEASED" dpkg-query --show linux-image-amd64 | cut -f2)
  logged released apt_in "$RELEASED" install "linux-source-7.3=$version" "$CHECKOUT"/build/released/dist/*.deb
}

the_upgrade_replaces_the_module_and_keeps_the_settings() {
  local old new
  copy_root "$RELEASED" "$RENEWED"
  old=$(inside "$RENEWED" dkms status ecraid)
  echo RAIDTOOL_WAIT_SECONDS=7 >>"$RENEWED/etc/default/raidtool"
  inside "$RENEWED" systemctl disable raidtool-scrub.timer
  apt_in "$RENEWED" install -o Dpkg::Options::=--force-confold "$CHECKOUT"/dist/*.deb
  all_configured "$RENEWED"
  new=$(dpkg-deb --field "$CHECKOUT"/dist/ecraid-dkms_*.deb Version)
  [[ $old = "ecraid/0.1.0, $RELEASE, x86_64: installed" ]]
  [[ $(inside "$RENEWED" dkms status ecraid) = "${old/0.1.0/$new}" ]]
  initramfs_holds "$RENEWED" "$RELEASE" dm-ecraid.ko
  grep -x RAIDTOOL_WAIT_SECONDS=7 "$RENEWED/etc/default/raidtool"
  not inside "$RENEWED" systemctl is-enabled raidtool-scrub.timer
  inside "$RENEWED" systemctl is-enabled raidtool-monitor.service
}

nothing_of_the_old_way_of_building_stays() {
  apt_in "$RENEWED" purge linux-source-7.3
  has_module "$RENEWED" "$RELEASE"
  for path in var/cache/ecraid usr/src/ecraid-0.1.0 var/lib/dkms/ecraid/0.1.0; do
    [ -e "$RELEASED/$path" ]
    [ ! -e "$RENEWED/$path" ]
  done
}

test_upgrade() {
  need_clean
  step install_released "$(made_at install_clean)" "Installing the released packages (about 6 minutes)"
  RELEASE=$(newest_kernel "$RELEASED")
  new_machine upgrade
  add_disks 64M home{1..4}
  install_system "$RELEASED"
  boot upgrade-1 "$RELEASED" "$RELEASE" || return 0
  check the_upgrade_replaces_the_module_and_keeps_the_settings
  check nothing_of_the_old_way_of_building_stays
  cp "$CHECKOUT"/dist/raidtool_*.deb "$RENEWED/root"
  install_system "$RENEWED"
  boot upgrade-2 "$RENEWED" "$RELEASE" || :
  rm -rf --one-file-system "$RENEWED"
}
