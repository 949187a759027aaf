# shellcheck shell=bash
# SPDX-License-Identifier: GPL-2.0
# vm: --disks 32 --disk-size 8M
# QEMU is killed while six arrays are written. The next boot has one test for each.

declare -A FIRST_DISK=([files]=0 [journal]=5 [bitmap]=10 [reshape]=15 [rebuild]=21 [flushed]=27)
# Of every stripe of a raw array, only the first strip is rewritten.
STRIPE_BYTES=$((192 * K)) HOT_BYTES=$((64 * K)) STRIPES=60

pick() {
  use_array "$1"
  D=("${RAW[@]:${FIRST_DISK[$1]}:6}")
  MODEL=/share/$1.model
}

# The count goes to the host only after the file has been synced.
write_and_count() {
  write_file "$1"
  echo $(($1 + 1)) >>"/share/$R.files"
}

start_ext4() {
  make_ext4
  copy_real_files
  sync -f "$MNT/$R"
  echo 0 >"/share/$R.files"
  in_background write_and_count
  await_rounds 2
}

# One block size, since with several fio writes past the end of a zone.
start_hot_writes() {
  put 0 $((STRIPES * STRIPE_BYTES))
  start_counting
  fio --name=hot --filename="$A" --direct=1 --ioengine=libaio --iodepth=16 --rw=randwrite --bs=2k --thread \
    --size=$((STRIPES * STRIPE_BYTES)) --zonemode=strided --zonerange=$HOT_BYTES --zonesize=8k \
    --zoneskip=$((STRIPE_BYTES - HOT_BYTES)) --norandommap --fsync=16 --time_based --runtime=1d --output=/dev/null &
  eventually is_being_written
}

is_being_written() { count "${FIRST_DISK[$R]}" && ((WRITTEN_BYTES > 256 * K)); }

before_power_cut() {
  pick rebuild
  create 5
  fill
  fail_disks 0
  message throttle 16k
  raidtool add "$R" "${D[5]}"

  pick reshape
  create 5
  fill
  start_ext4
  message throttle 16k
  raidtool reshape "$R" --add "${D[5]}"
  eventually is_past 0

  pick files
  create 5
  start_ext4

  for mode in journal bitmap; do
    pick $mode
    create 5 --consistency $mode
    start_hot_writes
  done

  pick rebuild
  is_past 0
  echo "$DONE" >/share/rebuild.done

  # Last, so that these flushes are still only in the flush log.
  pick flushed
  set_rotational 1
  create 5
  put 0 "$M"
  put 4096 4096
  put 5120 1024 $((2 * M)) 8192
  echo cut >&3
  wait
}

check_ext4() {
  local counts
  mapfile -t counts <"/share/$R.files"
  mount_array
  check_real_files
  check_files "${counts[-1]}"
  unmount_array
  e2fsck -fn "$A"
}

# What was not being written is as it was.
check_cold_data() {
  local commands=() stripe
  for ((stripe = 0; stripe < STRIPES; stripe++)); do commands+=(-c "fpunch $((stripe * STRIPE_BYTES)) $HOT_BYTES"); done
  dd if="$A" of=now bs=$STRIPE_BYTES count=$STRIPES iflag=direct status=none
  refused 'differ' cmp now "$MODEL"
  cp "$MODEL" before
  xfs_io "${commands[@]}" now before
  cmp now before
}

test_ext4_without_two_members() {
  pick files
  start_counting
  says 'unclean' raidtool examine "${D[0]}"
  raidtool extract "${D[@]:1:3}" --output extracted
  assemble --read-only 1 2 3
  cmp extracted "$A"
  stop
  unwritten
  assemble 1 2 3
  logged 'was not stopped cleanly'
  check_ext4
}

test_no_write_hole_without_any_two_members() {
  local first second members
  pick journal
  for first in {0..3}; do
    for ((second = first + 1; second < 5; second++)); do
      members=("${D[@]:0:5}")
      members[first]=- members[second]=-
      dmsetup create "$R" --readonly --table "0 $((STRIPES * STRIPE_BYTES / 512)) ecraid blaumroth 0 5 ${members[*]}"
      check_cold_data
      dmsetup remove "$R"
    done
  done
  assemble 0 1 2 3 4
  status_is state=healthy job=null
  parity_is_right
  [[ $(busybox dmesg) != *checksum* ]] || fail 'a false alarm'
  check_cold_data
}

test_bitmap_mode_resyncs_or_needs_force() {
  pick bitmap
  harmless 'dirty and degraded' assemble 0 1 2 3
  dmsetup create "$R" --notable
  for _ in 1 2; do
    dmsetup load "$R" --table "0 8 ecraid blaumroth 0 5 ${D[*]:0:4} -"
    refused 'failed' dmsetup resume "$R"
  done
  dmsetup remove "$R"
  assemble --read-only --force 0 1 2 3
  stop
  assemble 0 1 2 3 4
  finish
  status_is last_job.kind=resync
  parity_is_right
  fail_disks 0 1
  check_cold_data
}

test_a_reshape_goes_on_without_two_members() {
  local old_bytes
  pick reshape
  assemble 1 2 3 5
  status_is job.kind=reshape failures_left=0
  old_bytes=$(bytes_of "$A")
  raidtool throttle "$R" auto
  finish
  holds "$(bytes_of "$A") > $old_bytes"
  check_ext4
}

test_small_flushed_writes_without_two_members() {
  pick flushed
  raidtool extract "${D[@]:2:3}" --output extracted
  cmp --bytes="$(busybox stat -c %s "$MODEL")" extracted "$MODEL"
  assemble --read-only 0 1 2
  verify
  for _ in 1 2; do
    stop
    assemble 0 3 4
    verify
  done
}

test_a_rebuild_resumes_from_its_checkpoint() {
  pick rebuild
  assemble 1 2 3 4 5
  is_past $(($(</share/rebuild.done) - 1))
  raidtool throttle "$R" auto
  finish
  fail_disks 1 2
  verify
}
