# shellcheck shell=bash
# SPDX-License-Identifier: GPL-2.0
# What a test may use. Starting a process is slow under emulation, so these prefer bash's builtins.
export LC_ALL=C
K=1024 M=$((1024 * 1024))
export K M

# shellcheck source=tests/vm/lib/checks.sh
. "$CHECKOUT/tests/vm/lib/checks.sh"
# shellcheck source=tests/vm/lib/disks.sh
. "$CHECKOUT/tests/vm/lib/disks.sh"
# shellcheck source=tests/vm/lib/array.sh
. "$CHECKOUT/tests/vm/lib/array.sh"
# shellcheck source=tests/vm/lib/data.sh
. "$CHECKOUT/tests/vm/lib/data.sh"

prepare_guest() {
  busybox mkdir -p /tmp/work /tmp/mnt
  busybox mkfifo /tmp/never
  if [ -e /share/noise ]; then dd if=/share/noise of="$NOISE" bs=1M status=none; else head -c 24M /dev/urandom >"$NOISE"; fi
  cd /tmp/work || return
}

# Removes all that a test may have left, whether it passed or not.
clean_up() {
  local path
  for path in /sys/block/dm-*/dm; do
    [ -e "$path" ] || continue
    if (($(<"$path/suspended"))); then dmsetup resume "$(<"$path/name")" || :; fi
  done
  [[ $(</proc/swaps) != */dev/* ]] || swapoff --all
  while read -r _ path _; do
    [[ $path != /tmp/mnt* ]] || eventually busybox umount "$path"
  done <<<"$(</proc/mounts)"
  eventually remove_mappings
  # Older kernels keep a loop device's partitions for its next file.
  for path in /sys/block/loop*/loop*p1; do
    [ ! -e "$path" ] || eventually partx --delete "/dev/$(basename "${path%/*}")"
  done
  for path in /sys/block/loop*/loop; do
    [ ! -e "$path" ] || { losetup --detach-all; break; }
  done
  [ ! -d /sys/module/scsi_debug ] || eventually rmmod scsi_debug
  [ -d /sys/module/dm_ecraid ] || modprobe dm-ecraid
  busybox rm -rf /tmp/work/*
  wipe_disks
}

remove_mappings() {
  compgen -G '/sys/block/dm-*' >/dev/null || return 0
  dmsetup remove_all
  ! compgen -G '/sys/block/dm-*' >/dev/null
}
