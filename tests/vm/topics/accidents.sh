# shellcheck shell=bash
# SPDX-License-Identifier: GPL-2.0
# Members that were overwritten, copied or have rotted. No wrong byte may pass under "safe".
# Rot meets arrays without checksums here, where only parity can tell.

# On a member of 8 MiB.
SLOTS=$((2560 * K))

# rot INDEX [FROM]: spoils a page of that member's data, at the offset FOUND of the array.
rot() {
  locate_on "$@"
  spoil "$1" "$(field offset)" 4096
}

# overwritten INDEX OFFSET LENGTH: of a stopped array's member.
overwritten() {
  create 5
  fill
  raidtool pause r
  stop
  spoil "$@"
  says "${D[$1]} +active, unverified" raidtool examine "${D[$1]}"
  says "${D[$1]} is unverified" raidtool extract "${D[@]:0:5}" --output extracted
  cmp extracted "$MODEL"
  says UNVERIFIED raidtool assemble r
  is_unsafe "${D[$1]} +active +unverified"
  says "member-unverified r ${D[$1]}" raidtool monitor --once --hook echo
  verify 0 $((2 * M))
  scribble "$(bytes_of "$A")"
  stop
  says UNVERIFIED raidtool assemble r
  resume_and_finish
  says "${D[$1]} +active +[0-9]+ stripes corrected" raidtool status r
  is_safe
  fail_disks 3 4
  verify
}

test_a_member_whose_front_was_overwritten() { overwritten 1 0 $((4 * M)); }
test_a_member_whose_back_was_overwritten() { overwritten 2 $((5 * M)) $((3 * M)); }

test_every_member_lost_its_first_mib_and_one_lost_more() {
  create 5
  put 0 $((4 * M))
  stop
  xfs_io -c "fpunch 0 $M" "${D[@]:0:5}"
  xfs_io -c "fpunch 0 $((4 * M))" "${D[2]}"
  raidtool assemble r
  verify
  finish
  is_safe
  fail_disks 0 1
  verify
}

test_an_overwritten_member_that_nothing_can_check_needs_force() {
  create 5
  put 0 $((2 * M))
  stop
  spoil 0 0 $((3 * M))
  harmless 'cannot be checked' assemble 0 1 2
  assemble --force 0 1 2
  is_unsafe 'UNVERIFIED|MAY BE WRONG'
}

# Leaves in disk 5 a copy of member 2 that was taken while the array ran, and has missed writes.
take_snapshot() {
  create 5
  put 0 $((2 * M))
  copy_disk "${D[2]}" "${D[5]}"
  put 0 $((2 * M))
}

test_a_snapshot_of_a_member_is_stale_when_added() {
  take_snapshot
  fail_disks 2
  raidtool remove r "${D[2]}"
  raidtool add r "${D[5]}"
  finish
  fail_disks 0 1
  verify
}

test_a_snapshot_of_a_member_is_stale_at_a_start() {
  take_snapshot
  stop
  assemble 0 1 5 3 4
  status_is state=degraded 5=stale
  verify
}

has_checkpointed() { ! cmp -s -n 512 <(dd if="${D[2]}" bs=4k count=1 iflag=direct status=none) "${D[5]}"; }

test_a_snapshot_of_a_member_is_stale_after_a_crash() {
  wrap 0 1 3 4
  take_snapshot
  copy_disk "${D[2]}" "${D[5]}"
  put 0 $((2 * M))
  nap 6
  eventually has_checkpointed
  cut_off 0 1 3 4
  stop
  mend 0 1 3 4
  assemble 0 1 5 3 4
  status_is 5=stale
  verify
}

test_neither_a_member_nor_its_copy_is_chosen() {
  raidtool create r "${D[@]:1:5}"
  : >"$MODEL"
  put 0 $((2 * M))
  stop
  copy_disk "${D[2]}" "${D[0]}"
  spoil 0 "$SLOTS" "$M"
  start_counting
  refused "copies of one member.*${D[0]}.*${D[2]}" raidtool assemble r
  refused 'copies of one member' raidtool assemble --scan
  refused 'copies of one member' raidtool assemble --incremental "${D[3]}"
  refused 'copies of one member' assemble --force {0..5}
  refused 'copies of one member' raidtool extract "${D[@]:0:6}" --output extracted --force
  says 'CANNOT START.*copies' raidtool list
  unwritten
  assemble {1..5}
  verify
}

test_a_restripe_corrects_rot() {
  create 5 --checksums off
  put 0 $((3 * M))
  rot 2
  rot 3 "$M"
  raidtool reshape r --add "${D[5]}" --strategy restripe
  finish
  verify
  parity_is_right
  is_safe
}

test_a_restripe_reports_rot_that_it_cannot_place() {
  create 4 --code crs --parity 1 --checksums off
  put 0 $((3 * M))
  rot 1 "$M"
  raidtool reshape r --add "${D[4]}" --strategy restripe
  eventually is_idle
  scrub --repair
  is_unsafe 'MAY BE WRONG.*In doubt.*--recompute-parity'
  same "$(raidtool status r --json | jq "any(.in_doubt[]; .offset <= $FOUND and $FOUND < .offset + .length)")" true
  stop
  refused 'may be wrong: offset' raidtool extract "${D[@]:0:5}" --output extracted
  says 'may be wrong' raidtool extract "${D[@]:0:5}" --output extracted --force
  raidtool assemble r
  is_unsafe 'MAY BE WRONG'
  scrub --repair --recompute-parity
  is_safe
}

test_a_rebuild_with_parity_to_spare_corrects_rot() {
  create 6 --parity 3 --checksums off
  put 0 $((2 * M))
  raidtool set r --rebuild-reads sequential
  rot 2
  fail_disks 0
  raidtool add r "${D[6]}"
  finish
  verify
  parity_is_right
}

# rebuild_over_rot READS
rebuild_over_rot() {
  local page
  create 6 --checksums off
  put 0 $((4 * M))
  raidtool set r --rebuild-reads "$1"
  for page in 3 37 70 105 140; do spoil 2 $((SLOTS + page * 4096)) 4096; done
  fail_disks 0
  raidtool add r "${D[6]}"
  eventually is_idle
  copy_disk "${D[3]}" sound3
  copy_disk "${D[4]}" sound4
  raidtool scrub r --repair
  eventually is_idle
  same "$(raidtool status r --json | jq -c ".last_scrub.suspects - [\"${D[2]}\", \"${D[6]}\"]")" '[]'
  same_slots 3 sound3
  same_slots 4 sound4
  (verify) || is_unsafe 'LOST|MAY BE WRONG|MISMATCHES'
}

test_no_sound_disk_is_blamed_after_a_rebuild_by_strips_over_rot() { rebuild_over_rot sequential; }
test_no_sound_disk_is_blamed_after_a_frugal_rebuild_over_rot() { rebuild_over_rot fewest; }

test_no_job_spreads_a_mismatch_that_a_scrub_has_found() {
  create 6 --parity 3 --checksums off
  put 0 $((2 * M))
  raidtool set r --rebuild-reads fewest
  rot 2
  scrub
  is_unsafe '1 stripe with MISMATCHES.*scrub r --repair'
  refused 'mismatch' raidtool reshape r --add "${D[7]}"
  fail_disks 0
  is_unsafe MISMATCHES
  raidtool add r "${D[6]}"
  finish
  scrub --repair
  is_safe
  fail_disks 1 3 4
  verify
}

test_a_mismatch_stands_through_a_cancelled_scrub() {
  create 5
  put 0 $((4 * M))
  rot 1 $((3 * M))
  scrub
  message pause
  raidtool scrub r --repair
  is_unsafe MISMATCHES
  raidtool scrub r --cancel
  is_unsafe MISMATCHES
}

test_recomputing_parity_settles_what_no_member_explains() {
  create 4 --code crs --parity 1 --checksums off
  put 0 "$M"
  locate 0
  spoil "${DISKS[1]}" "${OFFSETS[1]}" 4096
  scrub --repair
  is_unsafe 'MISMATCHES.*scrub r --repair --recompute-parity'
  scrub --repair --recompute-parity
  is_safe
  fail_disks "${DISKS[0]}"
  verify
}

test_recomputing_parity_still_restores_a_member_that_is_wrong() {
  create 5
  put 0 "$M"
  rot 1
  scrub --repair --recompute-parity
  verify
  parity_is_right
}

test_a_repair_changes_nothing_where_two_members_are_wrong() {
  local index
  create 5 --checksums off
  put 0 "$M"
  spoil 1 "$SLOTS" 8192
  spoil 2 $((SLOTS + 20 * K)) 8192
  for index in {0..4}; do copy_disk "${D[index]}" "before$index"; done
  scrub --repair
  status_is last_scrub.repaired=0 last_scrub.unexplained=1
  for index in {0..4}; do same_slots "$index" "before$index"; done
  is_unsafe MISMATCHES
}
