# shellcheck shell=bash
# SPDX-License-Identifier: GPL-2.0
# A read gives what was written or an error, whatever the members do in silence.

# On a member of 8 MiB: the slots, and after them the table of checksums.
SLOTS=$((2560 * K)) SLOTS_AND_SUMS=$((4608 * K))

# blamed INDEX…: those members have checksum errors, and no others.
blamed() {
  local index names=()
  for index; do names+=("${D[index]}"); done
  same "$(raidtool status r --json | jq -r '[.members[] | select(.checksum_errors > 0) | .device] | join(" ")')" "${names[*]}"
}

restart() {
  stop
  raidtool assemble r
}

# With no parity left a page that has no sum is refused, so this shows that all have one.
has_all_sums() {
  restart_without 2
  verify
  blamed
  restart
}

heals_two_members() {
  create 6
  status_is checksums=true
  put 0 $((4 * M))
  spoil 1 "$SLOTS" $((512 * K))
  spoil 4 $((SLOTS + 4096)) $((700 * K))
  verify
  blamed 1 4
  says "${D[1]} +active +[0-9]+ stripes corrected, [0-9]+ checksum errors" raidtool status r
  says "checksum-errors r ${D[4]}" raidtool monitor --once --hook echo --metrics metrics
  contains "$(<metrics)" "member_checksum_errors[^ ]*${D[4]}[^ ]* [1-9]"
  restart
  verify
  blamed
}

test_reads_heal_two_members() { heals_two_members; }

test_reads_heal_two_members_with_4k_sectors() {
  loop_disks 8M 4096 {0..5}
  heals_two_members
}

test_reads_of_any_size_are_checked() {
  local bytes
  create 5
  put 0 $((2 * M))
  for bytes in 512 4096 $((64 * K)) "$M"; do
    locate "$M"
    spoil "${DISKS[0]}" "${OFFSETS[0]}" 512
    verify "$M" "$bytes"
  done
  same "$(raidtool status r --json | jq '[.members[].checksum_errors] | add')" 4
}

test_a_rebuild_outlives_a_scribbled_member() {
  create 6
  fill
  fail_disks 0
  spoil 2 "$SLOTS" "$SLOTS_AND_SUMS"
  restart
  raidtool add r "${D[6]}"
  finish
  blamed 2
  scrub --repair
  is_safe
  has_all_sums
}

test_past_the_tolerance_reads_fail_and_are_listed() {
  local place
  create 6
  put 0 $((2 * M))
  locate "$M"
  for place in 0 1 2; do spoil "${DISKS[place]}" "${OFFSETS[place]}" 4096; done
  unreadable "$M" 4096
  same "$(raidtool status r --json | jq -r '.lost[] | "\(.offset) \(.length)"')" "$M 4096"
  is_unsafe LOST
  verify 0 "$M"
  verify $((M + 4096)) $((M - 4096))
  stop
  refused 'beyond repair' raidtool extract "${D[@]:0:6}" --output extracted
  raidtool assemble r
  put "$M" 4096
  status_is 'lost=[]'
  verify
  parity_is_right
}

# drop_writes INDEX: to the slots and the checksums.
drop_writes() {
  local disk=${RAW[$1]} first=$((SLOTS / 512)) end=$(((SLOTS + SLOTS_AND_SUMS) / 512))
  remap "$1" "0 $first linear $disk 0
$first $((end - first)) flakey $disk $first 0 1 1 drop_writes
$end $((16384 - end)) linear $disk $end"
}

catches_dropped_writes() {
  wrap 1 2
  create 5
  put 0 $((4 * M))
  restart
  drop_writes 1
  drop_writes 2
  put 0 $((4 * M))
  restart
  verify
  blamed 1 2
  mend 1 2
  scrub --repair
  parity_is_right
  has_all_sums
}

test_members_that_drop_writes() { catches_dropped_writes; }

test_members_with_4k_sectors_that_drop_writes() {
  loop_disks 8M 4096 {0..4}
  catches_dropped_writes
}

test_a_misplaced_write() {
  create 5
  put 0 $((2 * M))
  locate 0
  dd if="${D[DISKS[0]]}" of="${D[DISKS[0]]}" bs=4k skip=$((OFFSETS[0] / 4096 + 1)) seek=$((OFFSETS[0] / 4096)) \
    count=1 iflag=direct oflag=direct status=none
  verify
  blamed "${DISKS[0]}"
}

test_a_write_does_not_build_on_rot() {
  create 6
  put 0 $((2 * M))
  locate "$M"
  spoil "${DISKS[0]}" "${OFFSETS[0]}" 4096
  spoil "${DISKS[1]}" "${OFFSETS[1]}" 4096
  put $((M + 512)) 512
  parity_is_right
  verify
}

test_a_scrub_names_and_repairs_as_many_members_as_there_are_parities() {
  local index
  create 6 --parity 3
  put 0 "$M"
  for index in 1 3 4; do spoil "$index" "$SLOTS" 4096; done
  scrub --repair
  status_is last_scrub.repaired=1 last_scrub.unexplained=0 "last_scrub.suspects=[${D[1]},${D[3]},${D[4]}]"
  parity_is_right
  verify
}

test_replace_reshape_and_extract_check_what_they_read() {
  create 5
  put 0 $((4 * M))
  spoil 1 "$SLOTS" "$M"
  raidtool replace r "${D[1]}" "${D[5]}"
  finish
  spoil 2 "$SLOTS" "$M"
  raidtool reshape r --add "${D[6]}" --strategy minimal
  eventually is_idle
  blamed 2
  finish
  scrub --repair
  has_all_sums
  stop
  spoil 0 "$SLOTS" "$SLOTS_AND_SUMS"
  raidtool extract "${D[0]}" "${D[@]:3:4}" --output extracted
  cmp --bytes=$((4 * M)) extracted "$MODEL"
}

test_damaged_sums_cost_no_data() {
  local index end
  create 5
  put 0 $((2 * M))
  end=$((SLOTS + SLOTS_AND_SUMS))
  stop
  # The table lies after the last slot, which is the spare.
  for index in {0..4}; do spoil "$index" $((end - 400 * K)) $((400 * K)); done
  assemble --read-only 0 1 2
  unreadable 0 4096
  restart
  verify
  blamed
  has_all_sums
}

test_a_replay_without_two_members_raises_no_alarm() {
  create 5
  put 0 "$M"
  crash_with_work_in_log 5
  assemble 0 2 4
  verify
  blamed
  spoil 2 "$SLOTS" $((64 * K))
  refused 'Input/output error' dd if="$A" of=/dev/null bs=1M count=1 iflag=direct
}

test_a_log_in_doubt_lets_no_rotten_page_pass() {
  local index
  wrap 0 2 4
  create 5
  put 0 $((4 * M))
  crash_with_work_in_log 5
  for index in 0 2 4; do bad_pages "$index" $((SLOTS - 4096)); done
  spoil 2 $((SLOTS + 512 * K)) $((512 * K))
  assemble 0 2 4
  logged 'all data is in doubt'
  status_is adding_checksums=false
  verify 0 "$M"
  unreadable "$M" $((3 * M))
}

test_they_are_added_online_and_resume() {
  local size
  loop_disks 300M 512 {0..4}
  create 5 --checksums off
  put 0 $((6 * M))
  size=$(bytes_of "$A")
  locate_on 2 $((5 * M))
  spoil 2 "$(field offset)" 4096
  message throttle 128k
  says 'A scrub is adding them' raidtool set r --checksums on
  eventually is_past 0
  says 'Checksums +being added' raidtool status r
  refused 'checksums are being added' raidtool scrub r --cancel
  scribble
  restart
  status_is adding_checksums=true job.kind=scrub
  is_past 0
  message throttle auto
  finish
  status_is checksums=true adding_checksums=false "size_bytes=$size" last_scrub.repaired=1
  has_all_sums
  raidtool set r --checksums off
  status_is checksums=false
  scribble
  stop
  # No feature bit is left.
  same "$(dd if="${D[0]}" bs=4k count=1 iflag=direct status=none | od -An -tu4 -j12 -N4 | tr -d ' ')" 0
  raidtool assemble r
  verify
}

test_with_no_room_the_refusal_says_what_would_make_some() {
  local bytes index
  loop_disks 32M 512 {0..3}
  create 4 --checksums off
  put 0 "$M"
  contains "$(harmless 'no room for checksums' raidtool set r --checksums on)" 'needs ([0-9]+) bytes; enlarge'
  bytes=${BASH_REMATCH[1]}
  truncate -s "$bytes" disk{0..3}
  for index in {0..3}; do losetup --set-capacity "${D[index]}"; done
  raidtool set r --checksums on
  finish
  has_all_sums
}

test_a_table_as_long_as_an_array_without_them_still_creates_one() {
  local size sectors
  for size in 32M 300M; do
    loop_disks "$size" 512 {0..3}
    create 4 --checksums off
    sectors=$(($(bytes_of "$A") / 512))
    stop
    raidtool erase --force "${D[@]:0:4}"
    dmsetup create r --table "0 $sectors ecraid blaumroth 1 create 4 ${D[*]:0:4}"
    scribble
    verify
    if [ "$size" = 32M ]; then logged 'has no checksums'; else status_is checksums=true; fi
    dmsetup remove r
    losetup --detach "${D[@]:0:4}"
    rm disk{0..3}
  done
}

test_the_table_moves_when_the_members_grow() {
  local index size
  loop_disks 8M 512 {0..3}
  create 4
  fill
  size=$(bytes_of "$A")
  truncate -s 16M disk{0..3}
  for index in {0..3}; do losetup --set-capacity "${D[index]}"; done
  raidtool reshape r
  finish
  put "$size" $((4 * M))
  has_all_sums
}
