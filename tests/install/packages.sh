# shellcheck shell=bash
# What apt and DKMS do with the packages, in a scratch copy of the installed root.

SCRATCH=$INSTALL/scratch

has_module() { [ "$(inside "$SCRATCH" modinfo -k "$1" -F name dm-ecraid)" = dm_ecraid ]; }
all_configured() { [ -z "$(inside "$SCRATCH" dpkg --audit)" ]; }
scratch_apt() { apt_in "$SCRATCH" "$@" >"$INSTALL/apt.log" 2>&1 || { cat "$INSTALL/apt.log"; return 1; }; }

installing_builds_the_module_and_cleans_up() {
  has_module "$RELEASE"
  [ "$(du -smc "$SCRATCH"/var/{lib/dkms,cache/ecraid} | tail -n 1 | cut -f1)" -lt 150 ]
}

a_kernel_without_rust_gets_a_message_and_breaks_nothing() {
  local old
  old=$(inside "$SCRATCH" apt-cache depends linux-headers-amd64/trixie | sed -n 's/.*Depends: linux-headers-//p')
  scratch_apt install "linux-headers-$old"
  grep -F "no module for kernel $old: it was built without Rust" "$INSTALL/apt.log"
  all_configured
  has_module "$RELEASE"
}

a_kernel_that_comes_before_its_source_gets_a_message() {
  inside "$SCRATCH" dkms remove -m ecraid -v "$(dpkg-deb -f "$CHECKOUT"/dist/ecraid-dkms_*.deb Version)" -k "$RELEASE"
  mv "$SCRATCH/var/cache/ecraid" "$SCRATCH/var/cache/aside"
  rm "$SCRATCH/usr/src/linux-source-$KERNEL_SERIES.tar.xz"
  scratch_apt reinstall "linux-headers-$RELEASE"
  grep -F "Install linux-source-$KERNEL_SERIES" "$INSTALL/apt.log"
  all_configured
  not has_module "$RELEASE"
}

# The kept tree comes back too, which saves minutes; the first installation has prepared one.
the_module_is_built_when_the_source_follows() {
  mv "$SCRATCH/var/cache/aside" "$SCRATCH/var/cache/ecraid"
  scratch_apt reinstall "linux-source-$KERNEL_SERIES"
  has_module "$RELEASE"
}

# The archive holds one kernel of the series at a time, so it stands in for its own update.
a_kernel_update_rebuilds_the_module() {
  touch "$SCRATCH/before"
  scratch_apt reinstall "linux-image-$RELEASE" "linux-headers-$RELEASE"
  [ "$SCRATCH$(inside "$SCRATCH" modinfo -k "$RELEASE" -n dm-ecraid)" -nt "$SCRATCH/before" ]
}

raidtool_brings_its_manual_and_completions() {
  scratch_apt install "$CHECKOUT"/dist/raidtool_*.deb
  zgrep -F -- '\-\-hook' "$SCRATCH/usr/share/man/man8/raidtool-monitor.8.gz"
  inside "$SCRATCH" bash -c '. /usr/share/bash-completion/completions/raidtool && complete -p raidtool'
  inside "$SCRATCH" udevadm verify /usr/lib/udev/rules.d/69-raidtool.rules
}

purging_leaves_nothing() {
  scratch_apt purge raidtool ecraid-dkms
  not has_module "$RELEASE"
  [ -z "$(find "$SCRATCH" \( -name '*ecraid*' -o -name '*raidtool*' \) -not -path '*/var/log/*')" ]
}

test_packages() {
  rm -rf --one-file-system "$SCRATCH"
  cp -a --reflink=auto "$INSTALLED" "$SCRATCH"
  check installing_builds_the_module_and_cleans_up
  check a_kernel_without_rust_gets_a_message_and_breaks_nothing
  check a_kernel_that_comes_before_its_source_gets_a_message
  check the_module_is_built_when_the_source_follows
  check a_kernel_update_rebuilds_the_module
  check raidtool_brings_its_manual_and_completions
  check purging_leaves_nothing
  rm -rf --one-file-system "$SCRATCH"
}

the_module_loads_under_virtme_ng() {
  local options=(--run "/boot/vmlinuz-$RELEASE" --cpus 1 --memory 1G --disable-microvm)
  has_kvm || options+=(--disable-kvm)
  timeout 1800 "$CHECKOUT/scripts/in-root" --root "$INSTALLED" vng "${options[@]}" \
    --exec 'modprobe dm-ecraid && dmsetup targets' </dev/null 2>&1 | tee /dev/stderr | grep '^ecraid '
}

test_virtme() { check the_module_loads_under_virtme_ng; }
