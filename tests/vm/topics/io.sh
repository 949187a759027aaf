# shellcheck shell=bash
# SPDX-License-Identifier: GPL-2.0
# Reading and writing, whole and degraded.

test_first_array() {
  create 6
  status_is state=healthy tolerance=2 failures_left=2 job=null last_scrub=null size_bytes="$(bytes_of "$A")"
  scribble
  verify_all
  stop
  raidtool assemble r
  verify
  parity_is_right
}

test_status_has_the_documented_keys() {
  local engine=xor_gen
  [[ $(</proc/cpuinfo) != *avx2* ]] || engine='avx2|avx512'
  create 4
  fail_disks 1
  raidtool status r --json | jq -e --arg engine "^($engine)\$" '
    .state == "degraded" and (.code | type) == "string" and .size_bytes > 0 and .tolerance == 2
    and .failures_left == 1 and (.xor_engine | test($engine)) and has("job") and has("last_scrub")
    and (.members | map([.device, .state])) ==
      [["/dev/vda", "active"], ["/dev/vdb", "failed"], ["/dev/vdc", "active"], ["/dev/vdd", "active"]]'
  says ' 4 ADAA 0/0 idle 0 degraded 1 ' dmsetup status r
  says '/dev/vdb +failed' raidtool status
  figure "XOR engine: $(read_status; field xor_engine)"
}

test_locate_finds_the_bytes() {
  create 6
  put 0 $((2 * M))
  stop
  raidtool assemble r
  locate $((M + 1234))
  cmp --bytes=2000 --ignore-initial="${OFFSETS[0]}:$((M + 1234))" "${D[DISKS[0]]}" "$MODEL"
  holds "${#DISKS[@]} >= 3 && ${DISKS[0]} != ${DISKS[1]} && ${DISKS[0]} != ${DISKS[2]}"
  refused 'past the end' raidtool locate r 1T
}

test_ext4() {
  create 6
  make_ext4
  copy_real_files
  unmount_array
  fail_disks 0 3
  mount_array
  check_real_files
  write_file 0
  fstrim "$MNT/r"
  unmount_array
  e2fsck -fn "$A"
  mount_array
  check_files 1
  check_real_files
}

test_xfs() {
  loop_disks 128M 512 0 1 2 3 4
  create 5
  mkfs.xfs -q "$A"
  mount_array
  copy_real_files
  unmount_array
  fail_disks 1 4
  mount_array
  check_real_files
  write_file 0
  unmount_array
  xfs_repair -n "$A"
  mount_array
  check_files 1
}

test_fio_at_mixed_sizes() {
  local mix=(--size=3M --numjobs=2 --offset_increment=3M --bssplit=512/30:1536/10:4k/25:12k/15:64k/15:260k/5 --blockalign=512)
  create 6
  fio_verified "${mix[@]}" --fsync=40
  parity_is_right
  fail_disks 2 5
  fio_verified "${mix[@]}" --fsync=40 --verify_only
  fio_verified "${mix[@]}" --randseed=7 --sync=1 --io_size=2M
}

test_fio_on_single_sectors_of_one_stripe() {
  create 4
  fio_verified --size=192k --bs=512 --iodepth=64
  parity_is_right
  fail_disks 0 1
  fio_verified --size=192k --bs=512 --iodepth=64 --verify_only
}

test_every_pair_missing_from_the_table() {
  local first second members
  create 8
  put 0 $((3 * M))
  stop
  for first in {0..6}; do
    for ((second = first + 1; second < 8; second++)); do
      members=("${D[@]:0:8}")
      members[first]=- members[second]=-
      dmsetup create r --readonly --table "0 8192 ecraid blaumroth 0 8 ${members[*]}"
      verify 0 $((3 * M))
      dmsetup remove r
    done
  done
}

test_every_pair_failed_under_writes() {
  local first second
  create 5
  put 0 "$M"
  for first in {0..3}; do
    for ((second = first + 1; second < 5; second++)); do
      message fail "${D[first]}"
      message fail "${D[second]}"
      scribble "$M"
      verify 0 "$M"
      message add "${D[first]}"
      message add "${D[second]}"
      eventually is_idle
    done
  done
  status_is state=healthy
  parity_is_right
}

test_errors_beyond_the_tolerance() {
  wrap 2
  create 6
  put 0 $((2 * M))
  fail_disks 0 1
  refused 'would stop the array' raidtool fail r "${D[2]}"
  locate_on 2
  pull 2
  unreadable "$FOUND" 4096
  unwritable
  status_is state=failed failures_left=0
  stop
  harmless 'too many members are missing' assemble --force 3 4 5
}

test_a_member_that_fails_a_write_is_evicted() {
  wrap 3
  create 6
  put 0 $((2 * M))
  fail_all 3 writes
  put 0 $((2 * M))
  status_is state=degraded 3=failed failures_left=1
  logged 'out of use; 1 more may fail'
  verify
  stop
  mend 3
  assemble 0 1 2 3 4 5
  status_is 3=stale
  verify
}

test_a_refused_first_resume_can_be_tried_again() {
  wrap 0 1 2
  create 4
  put 0 "$M"
  stop
  dmsetup create r --notable
  dmsetup load r --table "0 2048 ecraid blaumroth 0 4 ${D[*]:0:4}"
  pull 0 1 2
  refused 'failed' dmsetup resume r
  mend 0 1 2
  dmsetup resume r
  dmsetup mknodes r
  same "$(bytes_of "$A")" "$M"
  verify
}

test_4kn_members() {
  loop_disks 8M 4096 0 1 2
  create 5
  same "$(queue "$A" logical_block_size)" 4096
  scribble $((2 * M)) 4096
  refused 'Invalid argument' dd if="$NOISE" of="$A" bs=512 count=1 oflag=direct
  parity_is_right
  fail_disks 0 3
  scribble $((2 * M)) 4096
  verify_all
}

scsi_disks_are_there() { [ -b /dev/sda ] && [ -b /dev/sdb ] && [ -b /dev/sdc ] && [ -b /dev/sdd ]; }

# Such members have a queue limit that, if inherited, makes the kernel refuse the table.
test_members_that_unmap_on_write_zeroes() {
  modprobe sd_mod
  modprobe scsi_debug add_host=4 per_host_store=1 dev_size_mb=8 lbpws=1 delay=0
  eventually scsi_disks_are_there
  # Older kernels unmap as well, but have no limit that says so.
  contains "$(cat /sys/block/sda/device/scsi_disk/*/zeroing_mode)" unmap
  [ ! -e /sys/block/sda/queue/write_zeroes_unmap_max_hw_bytes ] || holds "$(queue /dev/sda write_zeroes_unmap_max_hw_bytes) > 0"
  D=(/dev/sd[a-d])
  create 4
  scribble "$M" 4096
  verify_all
  stop
}

test_io_hints() {
  create 8 --code rdp --prime 7 --order strip --element-size 8k
  same "$(queue "$A" minimum_io_size) $(queue "$A" optimal_io_size)" "$((6 * 8 * K)) $((36 * 8 * K))"
  same "$(queue "$A" logical_block_size) $(queue "$A" write_cache) $(queue "$A" fua)" '512 write back 1'
  stop
  create 8 --code rdp --prime 7 --order row --element-size 8k --force
  same "$(queue "$A" minimum_io_size) $(queue "$A" optimal_io_size)" "$((8 * K)) $((36 * 8 * K))"
}

test_full_stripes_read_nothing() {
  local mode stripe
  create 6
  stripe=$(queue "$A" optimal_io_size)
  put 0 $((8 * stripe))
  for mode in journal bitmap; do
    raidtool set r --consistency $mode
    start_counting
    put 0 "$stripe" $((2 * stripe)) $((5 * stripe))
    count
    same "$READ_BYTES" 0
    figure "$mode: full stripes write $(ratio "$WRITTEN_BYTES" $((6 * stripe))) times their size"
  done
  verify
}

# How many are gathered depends on when they arrive, so this only measures.
test_neighbouring_writes_in_flight_together() {
  create 6
  put 0 $((4 * M))
  start_counting
  fio_verified --rw=write --size=4M --bs=16k --iodepth=64 --iodepth_batch=64 --do_verify=0
  count
  figure "sequential 16 KiB writes, 64 in flight, read $(ratio "$READ_BYTES" $((4 * M))) times their size"
  parity_is_right
  fio_verified --rw=write --size=4M --bs=16k --verify_only
}

test_a_write_takes_the_cheaper_way() {
  local stripe
  create 8 --code hcode
  stripe=$(queue "$A" optimal_io_size)
  put 0 $((2 * stripe))
  start_counting
  put 0 4096
  count
  holds "$READ_BYTES <= 3 * 4096"
  start_counting
  put $((stripe + 4096)) $((stripe - 4096))
  count
  holds "$READ_BYTES <= 4096"
  verify
  parity_is_right
}

test_a_degraded_read_fetches_only_what_it_needs() {
  create 8 --code hcode
  put 0 "$M"
  locate 0
  fail_disks "${DISKS[0]}"
  start_counting
  verify 0 4096
  count
  holds "$READ_BYTES <= 6 * 4096"
}

read_requests() { awk '{ sum += $1 } END { print sum }' /sys/block/vd?/stat; }

test_a_long_read_asks_a_member_once_for_neighbouring_strips() {
  local before requests
  create 8
  put 0 $((6 * M))
  before=$(read_requests)
  verify 0 $((4 * M))
  requests=$(($(read_requests) - before))
  figure "64 strips are read in $requests requests"
  holds "$requests <= 44"
  # Here every strip ends within a page of the buffer.
  verify 1536 $((5 * M + 512))
}

test_a_long_read_survives_a_fault_in_any_of_its_parts() {
  local strip
  wrap {0..7}
  create 8
  put 0 $((2 * M))
  for strip in 0 8 15; do
    locate $((strip * 64 * K + 8192))
    bad_pages "${DISKS[0]}" "${OFFSETS[0]}"
    verify 512 "$M"
    mend "${DISKS[0]}"
  done
  status_is state=healthy
  pull 3
  verify
  status_is 3=failed
}

# A registered buffer arrives as one bio, and a strip of it has more pages than another bio can hold.
test_a_read_of_more_pages_than_a_bio_holds() {
  local job=(--ioengine=io_uring --fixedbufs --iodepth=2 --rw=write --bs=4M --size=8M)
  loop_disks 64M 512 0 1 2 3
  create 4 --element-size 128k
  fio_verified "${job[@]}" --do_verify=0
  start_counting
  fio_verified "${job[@]}" --verify_only
  count
  same "$READ_BYTES" $((8 * M))
}

test_new_space_reads_as_zeroes_on_used_disks() {
  local index
  for index in {0..4}; do spoil "$index" 0 $((8 * M)); done
  start_counting
  create 5 --force
  status_is state=healthy job=null
  count
  # No more than the two metadata areas of 1 MiB are cleared.
  holds "$WRITTEN_BYTES < 5 * (2 * M + 128 * K)"
  verify_all
  scribble $((8 * M))
  verify
  parity_is_right
  fail_disks 0 2
  verify
}

test_discard_and_write_zeroes() {
  local range
  create 6
  put 0 $((6 * M))
  for range in "$((M + 4096)) $((M + 8192))" "8192 4096"; do
    blkdiscard --force --offset "${range% *}" --length "${range#* }" "$A"
    # What a discarded sector holds is open, but it must not change when members are lost.
    dd if="$A" of="$MODEL" bs=1M skip="${range% *}" seek="${range% *}" count="${range#* }" \
      iflag=direct,skip_bytes,count_bytes oflag=seek_bytes conv=notrunc status=none
  done
  cmp --bytes=$((512 * K)) --ignore-initial=$((M + 256 * K)):0 "$MODEL" /dev/zero
  holds "$(queue "$A" write_zeroes_max_bytes) > 0"
  for range in "$((3 * M + 512)) $((M + 1024))" "$((5 * M + 1536)) 512"; do
    blkdiscard --force --zeroout --offset "${range% *}" --length "${range#* }" "$A"
    zero_model "${range% *}" "${range#* }"
  done
  put $((M + 600 * K)) 512
  verify
  parity_is_right
  fail_disks 1 4
  verify
  blkdiscard --force --zeroout --offset 20480 --length "$M" "$A"
  zero_model 20480 "$M"
  verify
}

test_both_consistency_modes_and_switching() {
  local mode
  create 6 --consistency bitmap
  status_is consistency=bitmap journalling=false
  in_background scribble_round
  for mode in journal bitmap journal bitmap; do
    await_rounds 1
    raidtool set r --consistency $mode
  done
  fail_disks 2
  status_is consistency=bitmap journalling=true
  await_rounds 1
  raidtool add r "${D[2]}"
  finish
  becomes journalling=false
  end_background
  verify
  parity_is_right
  stop
  raidtool assemble r
  status_is consistency=bitmap job=null
}

# The buffer is a file that another process keeps rewriting.
test_a_buffer_that_changes_during_a_direct_write() {
  local mode
  create 5
  put 0 "$M"
  truncate -s 2M buffer
  in_background change_buffer
  for mode in journal bitmap; do
    raidtool set r --consistency $mode
    fio --name=unstable --filename="$A" --direct=1 --ioengine=libaio --iodepth=8 --rw=randwrite --size=1M \
      --loops=4 --bsrange=4k-128k --iomem=mmapshared:buffer --thread --output=/dev/null
    parity_is_right
  done
  end_background
  dd if="$A" of="$MODEL" bs=1M count=1 iflag=direct status=none
  fail_disks 0 1
  verify
}

change_buffer() {
  local commands=() turn
  for turn in {1..100}; do commands+=(-c "pwrite -q -S $turn -b 1m 0 1m"); done
  xfs_io -f "${commands[@]}" buffer
}
