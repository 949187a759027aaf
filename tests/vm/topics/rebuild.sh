# shellcheck shell=bash
# SPDX-License-Identifier: GPL-2.0
# Rebuilding, replacing and bad sectors.

# Leaves disk 0 failed and disk 6 partly rebuilt.
rebuild_midway() {
  create 6
  put 0 $((8 * M))
  fail_disks 0
  start_midway raidtool add r "${D[6]}"
  status_is 6=rebuilding job.kind=rebuild
}

test_rebuild_under_writes() {
  rebuild_midway
  in_background scribble_widely
  await_rounds 2
  resume_and_finish
  end_background
  status_is state=healthy 6=active failures_left=2
  parity_is_right
  fail_disks 1 2
  verify
}

test_two_members_in_one_pass_that_skips_empty_space() {
  create 6
  put 0 $((4 * M)) $((8 * M)) $((4 * M))
  blkdiscard --force --zeroout --offset $((8 * M)) --length $((4 * M)) "$A"
  blkdiscard --force --offset $((8 * M)) --length $((4 * M)) "$A"
  zero_model $((8 * M)) $((4 * M))
  fail_disks 0 1
  raidtool pause r
  raidtool add r "${D[6]}"
  raidtool add r "${D[7]}"
  start_counting
  resume_and_finish
  count
  holds "$READ_BYTES <= 4 * M + 512 * K"
  fail_disks 2 3
  verify
}

test_a_spare_takes_over() {
  wrap 2
  create 5
  put 0 $((3 * M))
  raidtool add r "${D[5]}"
  stop
  raidtool assemble r
  status_is 5=spare state=healthy
  pull 2
  put 0 "$M"
  finish
  status_is 5=active 2=failed state=healthy
  logged 'spare .* takes over'
  fail_disks 0 1
  verify
}

test_a_second_failure_during_a_rebuild() {
  wrap 3
  rebuild_midway
  pull 3
  resume_and_finish
  status_is 3=failed 6=active failures_left=1
  fail_disks 1
  verify
}

test_a_second_failure_at_the_end_of_a_rebuild() {
  wrap 3
  create 6
  put 0 4096 $(($(bytes_of "$A") - 4096)) 4096
  fail_disks 0
  # At this rate the job does the first of the two stripes and then rests for days.
  raidtool throttle r 1
  raidtool add r "${D[6]}"
  eventually is_past 0
  pull 3
  raidtool throttle r auto
  finish
  status_is 3=failed 6=active failures_left=1
  fail_disks 1
  verify
}

test_the_new_disk_dies_during_a_rebuild() {
  wrap 6
  rebuild_midway
  pull 6
  raidtool resume r
  refused 'rebuild of r did not finish' finish
  status_is state=degraded 6=failed
  raidtool add r "${D[7]}"
  finish
  fail_disks 1 2
  verify
}

test_100_suspends_and_reloads_across_a_rebuild() {
  local cycle last=0 table
  create 5 --code rdp
  fill
  fail_disks 0
  # At this rate the job does one stripe after each resume.
  raidtool throttle r 1
  raidtool add r "${D[5]}"
  table=$(dmsetup table r)
  for cycle in {1..100}; do
    if ((cycle % 2)); then dmsetup load r --table "$table"; else dmsetup suspend r; fi
    dmsetup resume r
    ((cycle % 5 == 0)) || continue
    read_progress
    same "$JOB" rebuild
    holds "$DONE >= $last"
    last=$DONE
    ((cycle % 20)) || scribble "$(bytes_of "$A")"
  done
  holds "$last > 0"
  raidtool throttle r auto
  finish
  fail_disks 1 2
  verify
}

test_replace_copies_and_keeps_redundancy() {
  create 6
  put 0 $((8 * M))
  start_counting
  start_midway raidtool replace r "${D[2]}" "${D[6]}"
  status_is state=healthy failures_left=2 2=active 6=rebuilding job.kind=replace
  count 0 1 3 4 5
  # No data: only the page at each end that each of at most five commits reads.
  holds "$READ_BYTES <= 5 * 5 * 8 * K"
  scribble $((8 * M))
  resume_and_finish
  status_is state=healthy 2=none 6=active
  raidtool create other "${D[2]}" "${D[@]:7:2}"
  fail_disks 0 1
  verify
}

test_cancel_a_replace() {
  create 6
  put 0 $((4 * M))
  refused 'no replacement is running' raidtool replace r --cancel
  start_midway raidtool replace r "${D[2]}" "${D[6]}"
  scribble $((4 * M))
  raidtool replace r --cancel
  status_is state=healthy job=null 2=active 6=none last_job.outcome=cancelled
  raidtool create other "${D[@]:6:3}"
  fail_disks 0 1
  verify
}

test_replace_falls_back_on_parity() {
  wrap 2
  create 6
  put 0 $((3 * M))
  locate_on 2
  locate "$FOUND"
  bad_pages 2 "${OFFSETS[0]}" $((OFFSETS[0] + 16384))
  raidtool replace r "${D[2]}" "${D[6]}"
  finish
  parity_is_right
  verify
}

test_the_new_disk_dies_during_a_replace() {
  wrap 6
  create 6
  put 0 $((8 * M))
  start_midway raidtool replace r "${D[2]}" "${D[6]}"
  pull 6
  raidtool resume r
  refused 'replace of r did not finish' finish
  logged 'the old member stays in place'
  status_is state=healthy 2=active 6=failed
  fail_disks 0 1
  verify
}

test_replacements_that_do_not_fit() {
  local needed
  loop_disks 7M 512 6
  loop_disks 8M 4096 7
  create 5
  read_status
  needed=$(field member_bytes)
  fail_disks 0
  start_counting
  refused "too small.*$((7 * M)).*$needed" raidtool add r "${D[6]}"
  refused "too small.*$((7 * M)).*$needed" raidtool replace r "${D[1]}" "${D[6]}"
  says "too small.*$((7 * M)).*$needed" message try add "${D[6]}"
  refused 'sector size' raidtool add r "${D[7]}"
  says 'sector size' message try replace "${D[1]}" "${D[7]}"
  unwritten 6 7
}

test_a_replacement_1_percent_smaller() {
  loop_disks 10G 512 0 1 2 3
  loop_disks $((10240 * M * 99 / 100 & ~511)) 512 4
  create 4
  put 0 "$M" $(($(bytes_of "$A") - M)) "$M"
  raidtool replace r "${D[0]}" "${D[4]}"
  finish
  stop
  assemble 4 1
  verify 0 "$M"
  verify $(($(bytes_of "$A") - M)) "$M"
}

test_a_bad_sector_is_answered_and_rewritten() {
  local disk
  wrap 0 1 2 3 4
  create 5
  put 0 $((2 * M))
  locate "$M"
  disk=${DISKS[0]}
  spoil "$disk" "${OFFSETS[0]}" 4096
  bad_pages "$disk" "${OFFSETS[0]}"
  verify
  status_is state=healthy "$disk=active"
  mend "$disk"
  parity_is_right
}

test_a_pattern_of_read_errors_evicts() {
  wrap 1
  create 5 --code rdp
  fill
  # Only the slots fail, from 2.5 to 7 MiB.
  remap 1 "0 5120 linear ${RAW[1]} 0
5120 9216 flakey ${RAW[1]} 5120 0 1 1 error_reads
14336 2048 linear ${RAW[1]} 14336"
  verify
  becomes 1=failed
  logged 'keeps failing reads'
}

test_a_member_that_fails_every_read_is_evicted() {
  wrap 1
  create 5
  put 0 "$M"
  fail_all 1 reads
  verify
  becomes 1=failed
}

test_scattered_bad_sectors_do_not_stop_a_rebuild() {
  local index
  wrap 1 2 3
  create 6
  put 0 $((6 * M))
  fail_disks 0
  # Data starts at 2560 KiB, in strips of 64 KiB. No two of these share a stripe.
  locate 0
  for index in 1 2 3; do bad_pages $index $((OFFSETS[0] + index * 68 * K)) $((OFFSETS[0] + (index + 6) * 68 * K)); done
  raidtool set r --rebuild-reads sequential
  raidtool add r "${D[6]}"
  finish
  status_is state=healthy 'lost=[]'
  contains "$JSON" '"read_errors":[1-9]'
  mend 1 2 3
  parity_is_right
  fail_disks 4 5
  verify
}

test_lost_ranges_are_listed_and_heal() {
  local ranges=() index from=0 lost_bytes=0
  wrap 2
  create 6
  put 0 $((3 * M))
  locate_on 2 "$M"
  locate "$FOUND"
  fail_disks 0 1
  bad_pages 2 "${OFFSETS[0]}"
  raidtool add r "${D[6]}"
  eventually is_idle
  status_is 6=active
  stop
  assemble 2 3 4 5 6
  says 'Lost.*offset [0-9]+, length [0-9]+' raidtool status r
  mapfile -t ranges < <(raidtool status r --json | jq '.lost[] | .offset, .length')
  holds "${#ranges[@]} > 0"
  for ((index = 0; index < ${#ranges[@]}; index += 2)); do
    ((from == ranges[index])) || verify "$from" $((ranges[index] - from))
    unreadable "${ranges[index]}" 4096
    from=$((ranges[index] + ranges[index + 1])) lost_bytes=$((lost_bytes + ranges[index + 1]))
  done
  verify "$from" $((3 * M - from))
  figure "one bad page with no redundancy left lost $((lost_bytes / K)) KiB"
  holds "$lost_bytes <= $(queue "$A" optimal_io_size)"
  put "${ranges[@]}"
  status_is 'lost=[]'
  mend 2
  verify
  fail_disks 3
  verify
}
