# shellcheck shell=bash
# SPDX-License-Identifier: GPL-2.0
# The write cache, and what it and the members' zeroing spare the disks.

# is_on_member OFFSET DISK MEMBER_OFFSET: the model's page is in that place.
is_on_member() {
  dd if="${D[$2]}" bs=4k skip="$3" count=1 iflag=direct,skip_bytes status=none |
    cmp -s --bytes=4096 --ignore-initial="0:$1" - "$MODEL"
}

test_writes_reach_the_members_unasked_and_at_a_suspend() {
  create 6
  status_is write_cache=true
  put 0 $((2 * M))
  locate 8192
  scrawl 7680 5120
  scrawl $((3 * M + 512)) 1024
  verify_all
  eventually is_on_member 8192 "${DISKS[0]}" "${OFFSETS[0]}"
  scrawl 8192 4096
  dmsetup suspend --nolockfs --noflush "$R"
  is_on_member 8192 "${DISKS[0]}" "${OFFSETS[0]}"
  dmsetup resume "$R"
  scrawl 0 $((5 * M))
  restart_without 2
  verify_all
}

test_switched_off_it_stays_off_and_holds_nothing() {
  create 6
  put 0 "$M"
  locate 0
  scrawl 0 4096
  says 'write cache of r to off' raidtool set "$R" --write-cache off
  is_on_member 0 "${DISKS[0]}" "${OFFSETS[0]}"
  stop
  assemble 0 1 2 3 4 5
  status_is write_cache=false
  says 'Write cache +off' raidtool status "$R"
  scrawl 0 4096
  is_on_member 0 "${DISKS[0]}" "${OFFSETS[0]}"
  says 'error: .*maybe' message try write_cache maybe
  message write_cache on
  status_is write_cache=true
  scribble
  verify_all
  parity_is_right
}

test_a_write_that_cannot_be_stored_fails_the_next_flush() {
  wrap 0 1 2
  create 6
  put 0 "$M"
  cut_off 0 1 2
  refused 'Input/output error' dd if="$NOISE" of="$A" bs=256k count=1 oflag=direct conv=fsync
  status_is state=failed
}

test_first_writes_leave_the_zeroes_to_members_that_can_make_them() {
  local stripe writes=() data_bytes
  loop_disks 16M 512 {0..7}
  holds "$(queue "${D[0]}" write_zeroes_max_bytes) > 0"
  create 8
  data_bytes=$(allocated_bytes)
  for ((stripe = 0; stripe < 128; stripe++)); do writes+=($((stripe * 388 * K)) 4096); done
  put "${writes[@]}"
  data_bytes=$(($(allocated_bytes) - data_bytes))
  figure "a first write of 4 KiB stores $(ratio "$data_bytes" $((128 * 4096))) sectors a sector"
  holds "$data_bytes < 20 * 128 * 4096"
  parity_is_right
  fail_disks 0 1
  verify_all
}

allocated_bytes() {
  local blocks total=0
  for blocks in $(busybox stat -c %b disk?); do total=$((total + blocks * 512)); done
  echo "$total"
}
