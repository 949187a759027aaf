# shellcheck shell=bash
# SPDX-License-Identifier: GPL-2.0
# Faults of sectors, members, maps and the log. What can be had is neither destroyed nor refused.

# On a member of 8 MiB.
LOG=$M LOG_BYTES=$((1536 * K)) SLOTS=$((2560 * K)) BACK=$((7 * M))

# The checksums follow.
SLOT_BYTES=$((3840 * K))

# lose_for_now [OPTION…]: rebuilds member 0 while the first strip of members 1 and 2 does not read.
lose_for_now() {
  wrap 1 2
  create 5 "$@"
  put 0 $((2 * M))
  copy_disk "${D[1]}" before1
  copy_disk "${D[2]}" before2
  bad_range 1 "$SLOTS" $((64 * K))
  bad_range 2 "$SLOTS" $((64 * K))
  fail_disks 0
  raidtool add r "${D[5]}"
  refused 'rebuild of r lost data' finish
  is_unsafe 'LOST.*scrub r --repair'
}

test_a_scrub_gets_back_what_only_failed_reads() {
  lose_for_now
  mend 1 2
  same_slots 1 before1 "$SLOT_BYTES"
  same_slots 2 before2 "$SLOT_BYTES"
  scrub --repair
  is_safe
  fail_disks 3 4
  verify
}

test_a_read_gets_back_what_only_failed_reads() {
  lose_for_now
  stop
  refused 'lost: offset' raidtool extract "${D[@]:1:5}" --output extracted
  cmp -n "$M" -i "$M" extracted "$MODEL"
  mend 1 2
  raidtool extract "${D[@]:1:5}" --output extracted --force
  cmp -n $((2 * M)) extracted "$MODEL"
  assemble {1..5}
  verify
  becomes 'lost=[]'
  finish
}

# The engine itself reads whole pages, and so does any read that checks a sum.
test_reads_beside_a_lost_range_still_go_straight_to_the_member() {
  lose_for_now --checksums off
  start_counting
  verify "$M" 512
  count
  same "$READ_BYTES" 512
}

test_a_resync_decodes_a_bad_page() {
  wrap 0 1 2 3 4
  create 5 --consistency bitmap
  put 0 "$M"
  locate $((64 * K))
  # The region must be in use when the power goes, and a torn write must change nothing.
  (while xfs_io -d -c "pwrite -q -i $MODEL 0 4096" -c fsync "$A"; do : >wrote; done) &
  eventually test -e wrote
  cut_off 0 1 2 3 4
  wait $!
  stop
  mend 0 1 2 3 4
  bad_pages "${DISKS[0]}" "${OFFSETS[0]}"
  assemble 0 1 2 3 4
  finish
  status_is last_job.kind=resync 'lost=[]'
  verify
}

test_members_that_catch_up_cover_for_a_bad_page() {
  wrap 2
  create 5
  put 0 $((8 * M))
  locate_on 2
  locate "$FOUND"
  fail_disks 0 1
  put $((7 * M)) 4096
  bad_pages 2 "${OFFSETS[0]}"
  raidtool pause r
  raidtool add r "${D[0]}" "${D[1]}"
  verify "$FOUND" 4096
  resume_and_finish
  is_safe
  verify
}

test_a_late_member_that_missed_nothing_is_not_rebuilt() {
  create 5
  fill
  stop
  assemble 0 1 2 3
  verify 0 "$M"
  start_counting
  raidtool assemble --incremental "${D[4]}"
  finish
  count 0 1 2 3
  holds "$READ_BYTES < 2 * M"
  is_safe
  fail_disks 0 1
  verify
}

test_members_that_dropped_out_during_reads_help_when_a_third_dies() {
  wrap 0 1
  create 5
  put 0 $((2 * M))
  stop
  assemble 0 1 2 3 4
  pull 0 1
  verify
  becomes 0=failed 1=failed
  stop
  mend 0 1
  assemble 0 1 3 4
  verify
}

test_members_that_missed_a_write_do_not() {
  create 5
  put 0 $((2 * M))
  fail_disks 0 1
  put 0 $((256 * K))
  stop
  harmless 'too many members' assemble --force 0 1 3 4
}

test_a_write_heals_a_bad_sector_with_no_redundancy_left() {
  local offset length
  wrap 2
  create 5
  put 0 "$M"
  locate_on 2
  locate "$FOUND"
  fail_disks 0 1
  bad_pages 2 "${OFFSETS[0]}"
  unreadable "$FOUND" 4096
  put "$FOUND" 4096
  mend 2
  verify "$FOUND" 4096
  status_is 2=active
  # What the missing members held in terms of the old page is gone, and must not read as anything.
  stop
  raidtool extract "${D[@]:2:3}" --output extracted 2>losses || :
  while read -r offset length; do zero_model "$offset" "$length"; done < <(sed -n 's/.*lost: offset \(.*\), length/\1/p' losses)
  cmp -n "$M" extracted "$MODEL"
}

# garble AREA PAGE…: the first sector of those pages, on all of the four members.
garble() {
  local page commands=()
  for page in "${@:2}"; do commands+=(-c "pwrite -q -S 0x5a $(($1 + page * 4096)) 512"); done
  xfs_io -d "${commands[@]}" "${D[@]:0:4}"
}

# The written map starts at page 138 or 196 of an area, and the checkpoint is page 1.
test_a_map_with_no_valid_copy_is_not_taken_for_empty() {
  create 4
  put 0 "$M"
  stop
  garble 0 1 138 196
  assemble --read-only 0 1 2 3
  verify
  stop
  garble "$BACK" 138 196
  harmless 'map of written stripes is damaged' assemble 0 1 2 3
  assemble --force 0 1 2 3
  verify
  is_unsafe 'MAY BE WRONG'
}

test_a_reshape_with_no_valid_checkpoint_does_not_start_again() {
  create 3
  put 0 $((3 * M))
  start_midway raidtool reshape r --add "${D[3]}" --strategy restripe
  stop
  garble "$BACK" 1
  assemble --read-only 0 1 2 3
  verify
  stop
  garble 0 1
  harmless 'checkpoint is damaged' assemble 0 1 2 3
  harmless 'checkpoint is damaged' assemble --force 0 1 2 3
}

# Leaves flushed writes only in the log, and sets HOLDER to the member with the last one's data.
crash() {
  wrap 0 1 2 3 4
  create 5
  put 0 "$M"
  locate $((300 * K + 512))
  HOLDER=${DISKS[0]}
  crash_with_work_in_log 5
}

# last_record INDEX: the offset of the trailer of its latest batch.
last_record() {
  dd if="${D[$1]}" bs=512k skip=2 count=3 iflag=direct status=none | python3 -S -c 'import sys
log = sys.stdin.buffer.read()
trailers = [at for at in range(0, len(log), 4096) if log[at:at + 8] == b"ECRAIDlg"]
print((1 << 20) + max(trailers, key=lambda at: int.from_bytes(log[at + 16:at + 24], "little")))'
}

test_a_last_record_that_has_rotted_is_recovered_from_the_others() {
  crash
  spoil "$HOLDER" $(($(last_record "$HOLDER") - 4096)) 512
  assemble 0 1 2 3 4
  verify
  finish
  parity_is_right
}

test_a_last_record_that_does_not_read_is_recovered_from_the_others() {
  crash
  bad_pages "$HOLDER" "$(last_record "$HOLDER")"
  assemble 0 1 2 3 4
  verify
}

test_a_batch_whose_only_record_does_not_read_is_not_dropped_in_silence() {
  local index others=()
  crash
  for index in {0..4}; do
    [[ $index == "${DISKS[1]}" || $index == "${DISKS[2]}" ]] || others+=("$index")
  done
  bad_range "$HOLDER" "$LOG" "$LOG_BYTES"
  harmless 'log.*force' assemble "${others[@]}"
  assemble --force "${others[@]}"
  is_unsafe 'MAY BE WRONG'
}

test_sectors_that_a_cut_left_unreadable_do_not_stop_the_start() {
  local index last
  crash
  last=$(last_record "$HOLDER")
  for index in {0..4}; do bad_pages "$index" 4096 $((last + 64 * K)); done
  assemble 0 1 2 3 4
  verify
}
