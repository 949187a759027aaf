# shellcheck shell=bash
# SPDX-License-Identifier: GPL-2.0
# Getting data back without the module, and opening members that earlier versions wrote.

# extracts PATH…: gives the model, and writes to no disk.
extracts() {
  start_counting
  raidtool extract "$@" --output extracted --force
  unwritten
  truncate -r extracted "$MODEL"
  cmp extracted "$MODEL"
}

test_extract_whole_and_degraded() {
  create 6
  put 0 $((2 * M))
  scribble "$(bytes_of "$A")"
  refused 'running' raidtool extract "${D[@]:0:6}" --output extracted
  stop
  rmmod dm-ecraid
  extracts "${D[@]:0:6}"
  extracts "${D[@]:2:4}"
  harmless 'too many members are missing' raidtool extract "${D[@]:3:3}" --output other
  harmless 'member' raidtool extract "${D[@]:0:6}" --output "${D[0]}" --force
}

test_extract_from_images_without_root() {
  local index
  create 4
  scribble
  stop
  rmmod dm-ecraid
  mkdir -m 777 rescue
  for index in 1 3; do copy_disk "${D[index]}" "rescue/$index.img"; done
  says 'can start degraded' as_nobody raidtool examine rescue/{1,3}.img
  as_nobody raidtool extract rescue/{1,3}.img --output rescue/array
  truncate -r rescue/array "$MODEL"
  cmp rescue/array "$MODEL"
}

test_extract_with_a_log_to_replay() {
  create 5
  put 0 "$M"
  crash_with_work_in_log 5
  extracts "${D[@]:0:5}"
  extracts "${D[@]:2:3}"
}

test_extract_in_the_middle_of_a_reshape() {
  local strategy
  for strategy in minimal restripe; do
    create 5 --force
    put 0 $((6 * M))
    start_midway raidtool reshape r --add "${D[5]}" --strategy $strategy --force
    scribble $((6 * M))
    stop
    says 'under way, to blaumroth on 6 disks' raidtool examine "${D[0]}"
    extracts "${D[@]:0:6}"
    extracts "${D[@]:2:4}"
  done
}

test_examine_says_what_an_array_needs() {
  create 6
  stop
  says 'clean.*can start: raidtool assemble r' raidtool examine "${D[0]}"
  says 'cannot start.*needs 1 more member' raidtool examine "${D[@]:0:3}"
  read_json raidtool examine "${D[0]}" --json
  same "$(field name) $(field disks) $(field can_start)" 'r 6 true'
  refused 'no ecraid metadata' raidtool examine "${D[6]}"
}

# label KIND INDEX…: writes an empty partition table.
label() {
  local index
  for index in "${@:2}"; do sfdisk --quiet "${D[index]}" <<<"label: $1"; done
}

test_an_empty_gpt_on_every_member() {
  local id
  create 5
  put 0 $((2 * M))
  read_status
  id=$(field id)
  stop
  label gpt 0 1 2 3 4
  harmless 'can be restored: raidtool assemble r .* --force' assemble 0 1 2 3 4
  harmless 'can be restored' assemble --read-only --force 0 1 2 3 4
  says 'Restored the headers' assemble --force 3 0 4 2 1
  verify
  finish
  status_is state=healthy id="$id" last_scrub.mismatches=0
  stop
  same "$(wipefs --no-act --noheadings --output TYPE "${D[@]:0:5}" | sort -u)" PMBR
  raidtool assemble r
  restart_without 2
  verify
}

# each_fixture STATE COMMAND…: for every format version, with its members in IMAGES and on the disks.
each_fixture() {
  local archive index
  for archive in "$CHECKOUT"/tests/vm/fixtures/v[0-9]-"$1".tar.xz; do
    rm -f disk*.img
    tar -xf "$archive"
    IMAGES=(disk*.img)
    mv content "$MODEL"
    for index in "${!IMAGES[@]}"; do dd if="${IMAGES[index]}" of="${D[index]}" bs=1M oflag=direct status=none; done
    "${@:2}"
  done
}

# The running array ends its job, and then has the model and the right parity.
ends_up_whole() {
  verify
  resume_and_finish
  parity_is_right
  restart_without 2
  verify_all
  stop
}

# opens COMMAND…: by extract and in the module, whole and degraded. The command runs after the start.
opens() {
  extracts "${IMAGES[@]}"
  extracts "${IMAGES[@]:2}"
  assemble "${!IMAGES[@]}"
  "$@"
  ends_up_whole
}

opens_fixture() { each_fixture "$1" opens "${@:2}"; }

is_whole_and_marked() {
  status_is state=healthy job=null
  says PMBR blkid -p "${D[0]}"
}

test_fixture_clean() { opens_fixture clean is_whole_and_marked; }
test_fixture_dirty() { opens_fixture dirty logged 'replayed [1-9][0-9]* KiB'; }
test_fixture_mid_reshape() { opens_fixture mid-reshape status_is job.kind=reshape; }
test_fixture_mid_restripe() { opens_fixture mid-restripe status_is job.kind=reshape; }
test_fixture_appended() { opens_fixture appended status_is job.kind=reshape shared_stripes=false; }
test_fixture_tiers() { opens_fixture tiers status_is job=null shared_stripes=true; }
test_fixture_mid_rebuild() { opens_fixture mid-rebuild status_is job.kind=rebuild 4=rebuilding; }
test_fixture_bitmap_crash() { opens_fixture bitmap-crash becomes last_job.kind=resync; }
test_fixture_reshape_in_log() { opens_fixture reshape-in-log logged 'replayed [1-9][0-9]* KiB'; }

appends_a_disk() {
  assemble "${!IMAGES[@]}"
  raidtool reshape r --add "${D[4]}" --strategy append
  finish
  put $(($(bytes_of "$A") - M)) "$M"
  ends_up_whole
}

test_append_to_a_fixture() { each_fixture dirty appends_a_disk; }

# The stored sums are those that this release computes, so they find rot and nothing else.
finds_rot() {
  status_is checksums=true
  verify
  [[ $(busybox dmesg) != *checksum* ]] || fail 'a false alarm'
  locate 0
  spoil "${DISKS[0]}" "${OFFSETS[0]}" 4096
  verify
  logged 'fails its checksum'
}

test_fixture_checksums() { opens_fixture checksums finds_rot; }
test_fixture_checksums_dirty() { opens_fixture checksums-dirty finds_rot; }
test_fixture_checksums_moving() { opens_fixture checksums-moving finds_rot; }
test_fixture_checksums_adding() { opens_fixture checksums-adding status_is adding_checksums=true job.kind=scrub; }

gains_checksums() {
  local index
  for index in 0 1 2 3; do mv "disk$index.img" "disk$index"; done
  loop_disks 9M 512 0 1 2 3
  assemble 0 1 2 3
  raidtool set r --checksums on
  finish
  busybox dmesg -c >/dev/null
  finds_rot
  ends_up_whole
}

test_an_array_of_the_first_release_gains_checksums() { each_fixture clean gains_checksums; }

is_scrubbing() {
  status_is job.kind=scrub job.paused=true
  is_past 0
}

test_fixture_mid_scrub() { opens_fixture mid-scrub is_scrubbing; }

catches_up() {
  status_is state=degraded 0=stale
  start_counting
  raidtool add r "${D[0]}"
  finish
  logged 'catches up'
  count 1 2 3 4
  holds "$READ_BYTES < 3 * M"
  status_is state=healthy 0=active
}

test_fixture_member_out() { opens_fixture member-out catches_up; }

repairs_the_mismatch() {
  extracts "${IMAGES[@]}"
  assemble "${!IMAGES[@]}"
  status_is last_scrub.mismatches=1 last_scrub.repaired=0 "last_scrub.suspects=[${D[2]}]"
  scrub --repair
  status_is last_scrub.mismatches=1 last_scrub.repaired=1
  ends_up_whole
}

test_fixture_mismatch() { each_fixture mismatch repairs_the_mismatch; }

# The file `ranges` has the offset and length of each. What the members hold there is not the data.
keeps_the_ranges_lost_until_written() {
  local offset length
  refused 'beyond repair' raidtool extract "${IMAGES[@]}" --output extracted --force
  assemble "${!IMAGES[@]}"
  raidtool scrub r --repair
  eventually is_idle
  same "$(raidtool status r --json | jq -r '.lost[] | "\(.offset) \(.length)"')" "$(<ranges)"
  while read -r offset length; do
    unreadable "$offset" 4096
    zero_model "$offset" "$length"
  done <ranges
  cmp --bytes=$((2 * M)) extracted "$MODEL"
  while read -r offset length; do put "$offset" "$length"; done <ranges
  status_is 'lost=[]'
  ends_up_whole
}

test_fixture_lost() { each_fixture lost keeps_the_ranges_lost_until_written; }

# The members of the first release have no spare headers, so parity has to tell their order.
survives_an_empty_gpt() {
  label gpt 0 1 2 3 4
  says "${D[3]} \\(role 3\\)" assemble --force 3 0 4 2 1
  ends_up_whole
}

test_an_empty_gpt_on_a_fixture() { each_fixture reshape-in-log survives_an_empty_gpt; }

# It is too large to copy or to read whole, and has data only at its ends.
test_fixture_large() {
  local archive index
  for archive in "$CHECKOUT"/tests/vm/fixtures/v*-large.tar.xz; do
    tar -xf "$archive"
    mv content "$MODEL"
    for index in 0 1 2 3; do mv "disk$index.img" "disk$index"; done
    loop_disks 64G 4096 0 1 2 3
    assemble 0 1 2 3
    status_is state=healthy block_bytes=4096 element_bytes=8192 size_bytes="$(busybox stat -c %s "$MODEL")"
    parity_is_right
    fail_disks 0 1
    verify 0 $((2 * M))
    verify $(($(bytes_of "$A") - 2 * M)) $((2 * M))
    stop
  done
}
