# shellcheck shell=bash
# SPDX-License-Identifier: GPL-2.0
# vm: --disks 8 --disk-size 8T --memory 448M
# Huge members, and little memory.

# meminfo FIELD: in bytes.
meminfo() {
  contains "$(</proc/meminfo)" "$1: *([0-9]+) kB"
  echo $((BASH_REMATCH[1] * K))
}

free_bytes() {
  echo 3 >/proc/sys/vm/drop_caches
  meminfo MemFree
}

# timed COMMAND…: sets `elapsed` to its seconds.
timed() {
  local start=${EPOCHREALTIME/./}
  "$@"
  elapsed=$(ratio $((${EPOCHREALTIME/./} - start)) 1000000)
}

test_eight_members_of_8_tib() {
  local free size used
  free=$(free_bytes)
  timed create 8
  figure "created in $elapsed s"
  size=$(bytes_of "$A")
  put 0 "$M" $((size / 2 + 512)) "$M" $((size - M)) "$M"
  stop
  timed raidtool assemble r
  used=$((free - $(free_bytes) - 3 * M))
  figure "assembled in $elapsed s, in $((used / M)) MiB of kernel memory"
  holds "$used <= 128 * M"
  # One per cent of each member is left for a smaller replacement.
  figure "metadata, log, checksums and spare slot take $(ratio $((48 * M * M * 99 / 100 - size)) $((48 * M * M / 100)))% of a member"
  holds "$size >= 48 * M * M / 1000 * 989 / 1000 * 997"
  fail_disks 0 1
  verify 0 $((2 * M))
  verify $((size / 2)) $((2 * M))
  verify $((size - 2 * M)) $((2 * M))
}

test_overhead_on_members_of_64_mib() {
  loop_disks 64M 512 {0..7}
  create 8
  figure "metadata, log and spare slot take $(ratio $((384 * M - $(bytes_of "$A"))) $((384 * M / 100)))% of a member"
  holds "$(bytes_of "$A") > 384 * M * 88 / 100"
}

# The kernel can free memory only by writing to the arrays: dirty files to one, and swap to the other.
test_heavy_writes_under_memory_pressure() {
  local swapped_before round
  dmsetup create swap --table "0 262144 ecraid blaumroth 1 create 4 ${D[*]:4:4}"
  dmsetup message swap 0 fail "${D[4]}"
  mkswap /dev/mapper/swap
  swapon /dev/mapper/swap
  dmsetup create r --table "0 262144 ecraid blaumroth 1 create 4 ${D[*]:0:4}"
  make_ext4
  mkdir -p "$MNT/hog"
  mount -t tmpfs -o size=1G tmpfs "$MNT/hog"
  swapped_before=$(pages_swapped_out)
  fallocate -l $(($(free_bytes) - 24 * M)) "$MNT/hog/ballast"
  for round in 1 2; do
    cp "$NOISE" "$MNT/hog/$round" &
    cp "$NOISE" "$MNT/r/$round"
    wait $!
  done
  holds "$(pages_swapped_out) > $swapped_before"
  figure "$((($(pages_swapped_out) - swapped_before) / 256)) MiB went to swap on a degraded array"
  rm "$MNT/hog/ballast"
  unmount_array
  fail_disks 0 1
  mount_array
  for round in "$MNT"/{hog,r}/{1,2}; do cmp "$NOISE" "$round"; done
  busybox umount "$MNT/hog"
  [[ $(busybox dmesg) != *'Out of memory'* ]] || fail 'the kernel ran out of memory'
}

pages_swapped_out() {
  contains "$(</proc/vmstat)" 'pswpout ([0-9]+)'
  echo "${BASH_REMATCH[1]}"
}
