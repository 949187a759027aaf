# shellcheck shell=bash
# SPDX-License-Identifier: GPL-2.0
# Members that come and go, and scrubbing.

test_a_stale_member_is_never_served() {
  create 5
  put 0 $((2 * M))
  stop
  assemble 0 1 2 3
  put 0 $((2 * M))
  stop
  says "${D[4]} +stale" raidtool examine "${D[4]}"
  assemble --force 0 1 2 3 4
  status_is state=degraded 4=stale
  logged 'is stale'
  verify
  stop
  harmless "too many members are missing.*stale.*${D[4]}" assemble --force 0 1 4
}

test_a_returning_member_catches_up() {
  catch_up --checksums off
  holds "$READ_BYTES < $member_bytes"
}

# All that a changed page of sums covers counts as changed, which is much of so small a member.
test_a_returning_member_catches_up_with_checksums() {
  catch_up
  holds "$READ_BYTES < 2 * $member_bytes"
}

# catch_up [OPTION…]: sets `member_bytes`, and `READ_BYTES` to what the others read for it.
catch_up() {
  create 5 "$@"
  fill
  member_bytes=$(($(bytes_of "$A") / 3))
  fail_disks 1
  raidtool remove r "${D[1]}"
  put $((5 * M)) $((300 * K))
  stop
  assemble 0 2 3 4
  start_counting
  raidtool add r "${D[1]}"
  finish
  logged 'catches up'
  count 0 2 3 4
  figure "catching up on 300 KiB read $(ratio "$READ_BYTES" "$member_bytes") members"
  status_is state=healthy
  fail_disks 0 2
  verify
}

# A member whose loss was recorded before the others were missed is stale, and catches up.
plug_in_again() {
  local index
  stop
  mend 0 1 2
  raidtool assemble r
  verify
  read_status
  for index in 0 1 2; do
    [ "$(member_state $index)" != stale ] || raidtool add r "${D[index]}"
  done
  finish
  status_is state=healthy
  parity_is_right
  verify
}

test_a_pulled_cable() {
  wrap 0 1 2
  create 6
  put 0 $((3 * M))
  (while xfs_io -d -c "pwrite -q -b 20k 4m 2m" "$A"; do :; done) &
  pull 0 1 2
  wait $!
  unwritable
  status_is state=failed
  plug_in_again
}

test_a_cable_pulled_from_an_idle_array() {
  wrap 0 1 2
  create 6
  put 0 $((3 * M))
  pull 0 1 2
  unreadable 0 $((3 * M))
  stop
  mend 0 1 2
  raidtool assemble r
  status_is state=healthy
  verify
}

test_halves_written_apart_are_never_mixed() {
  create 4
  put 0 "$M"
  stop
  cp "$MODEL" common
  assemble 2 3
  put 0 $((512 * K))
  stop
  cp common "$MODEL"
  assemble 0 1
  put $((256 * K)) $((512 * K))
  stop
  harmless 'written apart' assemble 0 1 2 3
  harmless 'written apart|too many' assemble 0 2
  assemble 0 1
  verify
  refused 'written apart' raidtool add r "${D[2]}"
  status_is state=degraded
  raidtool add r "${D[2]}" --force
  finish
  refused 'written apart' raidtool add r "${D[3]}"
  refused 'written apart' raidtool reshape r --add "${D[3]}"
  raidtool add r "${D[3]}" --force
  finish
  fail_disks 0 1
  verify
}

test_reordered_and_renamed_devices() {
  create 5
  scribble
  stop
  copy_disk "${D[0]}" "${D[9]}"
  blkdiscard --force --zeroout "${D[0]}"
  ln -s "${D[2]}" by-id
  raidtool assemble r "${D[4]}" by-id "${D[9]}" "${D[3]}" "${D[1]}"
  status_is state=healthy 9=active
  verify
}

test_a_cloned_disk() {
  create 5
  put 0 "$M"
  stop
  copy_disk "${D[1]}" "${D[5]}"
  assemble 0 1 2 3 4
  put 0 "$M"
  stop
  start_counting
  says "leaving out ${D[5]}.*clone" assemble 5 0 1 2 3 4
  status_is state=healthy 1=active 5=none
  verify
  stop
  assemble 0 5 2 3 4
  status_is state=degraded 5=stale
  verify
  unwritten 5
}

test_a_stranger_at_a_members_name() {
  create 4
  scribble
  stop
  raidtool create r "${D[@]:4:4}"
  stop
  copy_disk "${D[5]}" "${D[1]}"
  start_counting
  dmsetup create r --table "0 8192 ecraid blaumroth 0 4 ${D[*]:0:4}"
  status_is state=degraded 1=none
  scribble
  verify
  refused 'holds a member of the ecraid array' raidtool add r "${D[1]}"
  says 'another array' message try add "${D[1]}"
  unwritten 1
}

test_metadata_lost_at_either_end_of_every_member() {
  local offset
  create 5
  put 0 $((2 * M))
  # The second round leaves only what the first one repaired, and the third likewise.
  for offset in 0 $((7 * M)) 0; do
    stop
    xfs_io -c "fpunch $offset $M" "${D[@]:0:5}"
    raidtool assemble r
    status_is state=healthy
    verify
    finish
  done
  parity_is_right
}

test_read_only_writes_nothing_with_work_in_the_log() {
  create 5
  put 0 "$M"
  crash_with_work_in_log 5
  start_counting
  assemble --read-only 0 1 2 3 4
  verify
  refused 'not permitted|Read-only' dd if="$NOISE" of="$A" bs=4k count=1 oflag=direct
  refused 'read-only' raidtool scrub r --repair
  refused 'read-only' raidtool add r "${D[5]}"
  restart_without 2
  verify
  stop
  unwritten
  assemble 0 2 4
  logged 'replayed [1-9][0-9]* KiB'
  verify
}

test_each_change_raises_an_event() {
  local number
  create 5
  scribble
  for words in "fail ${D[0]}" "add ${D[5]}" pause resume; do
    number=$(dmsetup info -c --noheadings -o events r)
    message "$words"
    dmsetup wait r "$number"
  done
  finish
  logged 'failed on request and is out of use; 1 more may fail.*is being rebuilt.*rebuild done'
}

# scrub_finds INDEX: and a repair gives back the disk's slots as they were in the file `good`.
scrub_finds() {
  copy_disk "${D[$1]}" spoiled
  scrub
  status_is last_scrub.mismatches=1 last_scrub.repaired=0 "last_scrub.suspects=[${D[$1]}]"
  same_slots "$1" spoiled
  scrub --repair
  status_is last_scrub.mismatches=1 last_scrub.repaired=1 "last_scrub.suspects=[${D[$1]}]"
  same_slots "$1" good
}

test_scrub_names_and_repairs_data_and_each_parity() {
  local place
  create 6
  put 0 $((2 * M))
  locate $((M + 8192))
  for place in 0 1 2; do
    copy_disk "${D[DISKS[place]]}" good
    spoil "${DISKS[place]}" "${OFFSETS[place]}" 512
    scrub_finds "${DISKS[place]}"
  done
  parity_is_right
  verify
}

test_scrub_leaves_alone_what_it_cannot_pin() {
  create 4 --code crs --parity 1 --checksums off
  put 0 "$M"
  locate 0
  spoil "${DISKS[0]}" "${OFFSETS[0]}" 4096
  copy_disk "${D[DISKS[0]]}" data
  copy_disk "${D[DISKS[1]]}" parity
  scrub --repair
  status_is last_scrub.mismatches=1 last_scrub.repaired=0 last_scrub.unexplained=1 'last_scrub.suspects=[]'
  same_slots "${DISKS[0]}" data
  same_slots "${DISKS[1]}" parity
}

test_pause_throttle_and_wait() {
  local paused_at
  create 5
  fill
  start_midway raidtool scrub r
  paused_at=$DONE
  status_is job.kind=scrub job.paused=true
  refused 'another job' raidtool reshape r --add "${D[5]}"
  stop
  raidtool assemble r
  status_is job.paused=true job.done_bytes=$((paused_at * 512))
  raidtool wait r >progress &
  eventually grep -q 'paused.*%' progress
  raidtool throttle r 1.5M
  status_is throttle_bytes=$((1536 * K))
  start_counting
  SECONDS=0
  raidtool resume r
  wait $!
  count
  # A slow machine only makes this truer.
  holds "$READ_BYTES <= ($SECONDS + 2) * 1536 * K"
  contains "$(<progress)" 'scrub of r is done'
  [[ $(<progress) != *[$'\r\e']* ]] || fail 'the progress is not plain lines'
  raidtool throttle r auto
  status_is throttle_bytes=null job=null last_scrub.mismatches=0
}
