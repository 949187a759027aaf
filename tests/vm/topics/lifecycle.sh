# shellcheck shell=bash
# SPDX-License-Identifier: GPL-2.0
# Tables, the module, and input that must be refused.

test_dmsetup_alone() {
  local line="0 32768 ecraid hcode 1 create 8 ${D[*]:0:8}"
  dmsetup create r --table "$line"
  scribble
  says '^0 32768 ecraid hcode 8 AAAAAAAA 0/0 idle 0 healthy 2 ' dmsetup status r
  dmsetup remove r
  dmsetup create r --table "$line"
  verify
  reload 8192
  same "$(bytes_of "$A")" $((4 * M))
  verify
  dmsetup remove r
  dmsetup create r --table "0 32768 ecraid hcode 0 8 ${D[7]} - ${D[*]:2:4} - ${D[1]}"
  says ' 8 DAAAAADA .* degraded 0 ' dmsetup status r
  scribble
  verify_all
  status_is state=degraded code=hcode
}

test_suspend_resume_and_reload_under_load() {
  local fio
  create 6
  start_counting
  fio_verified --offset=4M --size=2M --bsrange=512-64k --loops=1000000 --rate_iops=100 &
  fio=$!
  eventually has_written "$M"
  in_background scribble_round
  for _ in {1..4}; do
    await_rounds 1
    dmsetup suspend r
    refused 'is suspended' raidtool scrub r
    dmsetup resume r
    dmsetup suspend --noflush --nolockfs r
    dmsetup resume r
    reload
  done
  end_background
  # It would have ended at the first error.
  kill -0 "$fio"
  kill "$(busybox pidof fio)"
  wait "$fio" || :
  verify
  parity_is_right
}

test_reload_under_ext4() {
  create 6
  make_ext4
  in_background write_file
  for _ in {1..4}; do
    await_rounds 2
    reload
  done
  refused 'mounted' stop
  end_background
  unmount_array
  e2fsck -fn "$A"
  mount_array
  check_files "$(rounds)"
}

test_a_staged_table_writes_nothing() {
  start_counting
  dmsetup create r --notable
  dmsetup load r --table "0 8192 ecraid rdp 1 create 4 ${D[*]:0:4}"
  says 'ecraid rdp' dmsetup table --inactive r
  dmsetup remove r
  unwritten
}

test_removal_and_rmmod_under_load() {
  local writer
  create 6
  put 0 $((4 * M))
  fail_disks 0
  message throttle 64k
  raidtool add r "${D[6]}"
  (while xfs_io -d -c "pwrite -q -b 12k 8m 4m" "$A"; do :; done) &
  writer=$!
  start_counting
  eventually has_written "$M"
  refused 'in use' rmmod dm-ecraid
  dmsetup wipe_table r
  wait "$writer"
  dmsetup remove r
  rmmod dm-ecraid
  raidtool assemble r "${D[@]:1:6}"
  status_is job.kind=rebuild
  message throttle auto
  finish
  verify
  parity_is_right
}

has_written() { count && ((WRITTEN_BYTES >= $1)); }

test_tool_refuses_bad_codes() {
  harmless "unknown code.*raid7.*hcode" create 6 --code raid7
  harmless 'hcode takes 6 or 8 disks, but not 7' create 7 --code H-Code
  harmless 'at least 3 disks' create 2
  harmless '9 is not a prime' create 6 --code rdp --prime 9
  harmless 'crs takes 1 to 6' create 9 --code crs --parity 7
  harmless 'element size' create 6 --element-size 6k
  echo '{"name": "loop", "rows": 1, "disks": 3, "equations": [
    {"parity": [0, 2], "sources": [[0, 0], [0, 1]]}, {"parity": [0, 1], "sources": [[0, 2]]}]}' >code.json
  harmless 'cycle' create 3 --code-file code.json
  exits 2 'order' create 6 --order diagonal
  refused 'no array r' raidtool status r
}

test_tool_refuses_bad_devices() {
  ln -s "${D[0]}" alias
  harmless 'given twice' raidtool create r "${D[@]:0:4}" "${D[1]}"
  harmless 'given twice' raidtool create r "${D[@]:0:4}" alias
  harmless '/dev/nothing' raidtool create r "${D[@]:0:4}" /dev/nothing
  harmless 'not a block device' raidtool create r "${D[@]:0:4}" "$NOISE"
  loop_disks 4M 512 8
  harmless "too small.*${D[8]}" raidtool create r "${D[@]:0:4}" "${D[8]}"
  mkfs.ext4 -q "${D[4]}"
  mount -o ro "${D[4]}" "$MNT"
  harmless "${D[4]} .*mounted" create 5 --force
  create 4
  stop
  assemble --read-only 0 1 2 3
  harmless "${D[3]} .*array" raidtool create other "${D[3]}" "${D[@]:5:3}" --force
  harmless 'already running' raidtool create r "${D[@]:5:3}"
  harmless 'running array' raidtool assemble other "${D[@]:0:4}"
}

test_disks_with_content_need_force() {
  mkfs.ext4 -q "${D[0]}"
  sfdisk --quiet "${D[1]}" <<<'label: gpt'
  mdadm --create /dev/md0 --run --level=5 --metadata=1.2 --bitmap=none --raid-devices=2 "${D[2]}" missing
  mdadm --stop /dev/md0
  raidtool create old "${D[@]:3:3}"
  raidtool stop old
  harmless "vda holds a filesystem.*vdb holds a partition table.*vdc holds .*RAID.*vdd holds .*old.*--force" create 4
  create 4 --force
  verify_all
  same "$(wipefs --no-act --noheadings --output TYPE "${D[@]:0:4}" | sort -u)" PMBR
}

# bad_table REGEX LINE
bad_table() {
  busybox dmesg -c >>log
  harmless 'failed' dmsetup create r --table "$2"
  logged "$1"
}

test_kernel_refuses_bad_tables() {
  local four="4 ${D[*]:0:4}"
  bad_table 'unknown code' "0 8192 ecraid raid7 1 create $four"
  bad_table 'takes 6 or 8 disks' "0 8192 ecraid hcode 1 create 7 ${D[*]:0:7}"
  bad_table 'given twice' "0 8192 ecraid rdp 1 create 4 ${D[*]:0:3} ${D[0]}"
  bad_table 'longer than the array' "0 8000000 ecraid rdp 1 create $four"
  bad_table 'multiple of 8' "0 8191 ecraid rdp 1 create $four"
  bad_table 'no member carries' "0 8192 ecraid rdp 0 $four"
  bad_table 'too few words' "0 8192 ecraid rdp 1 create 5 ${D[*]:0:4}"
  bad_table 'unknown option' "0 8192 ecraid rdp 2 create quickly $four"
  bad_table 'needs all its members' "0 8192 ecraid rdp 1 create 4 ${D[*]:0:3} -"
  bad_table 'equations' "0 8192 ecraid custom 3 create equations 0z $four"
  raidtool create other "${D[@]:0:4}" --code rdp
  raidtool stop other
  bad_table 'another code' "0 8192 ecraid evenodd 1 create $four"
  raidtool assemble other --read-only
  bad_table 'in use' "0 8192 ecraid rdp 0 $four"
}

test_bad_messages_and_reloads_leave_the_array_running() {
  local words
  create 4
  scribble
  for words in explode fail "fail ${D[8]}" 'add /dev/nothing' "add $A" "remove ${D[0]}" 'throttle 0' \
    'throttle 99999999999999999999' 'locate -1' 'consistency none' 'reshape size 1' 'pause now'; do
    says '^error: ' message -- try "$words"
  done
  refused 'failed' message explode
  logged 'unknown message'
  refused 'failed' dmsetup load r --table "0 8000000 ecraid blaumroth 0 4 ${D[*]:0:4}"
  status_is state=healthy job=null 8=none
  verify
}

test_damaged_metadata_is_refused() {
  local index
  create 4
  stop
  for index in {0..3}; do
    xfs_io -c 'pwrite -q 100 8' -c "pwrite -q $((8 * M - 4096 + 100)) 8" -c fsync "${D[index]}"
  done
  harmless 'damaged' assemble 0 1 2 3
  harmless 'damaged' raidtool examine "${D[0]}"
  harmless 'damaged' create 4
  bad_table 'damaged' "0 8192 ecraid blaumroth 1 create 4 ${D[*]:0:4}"
}

# The 8 bytes of the XXH64 of standard input, by the library that apt uses.
xxh64() {
  python3 -S -c 'import ctypes, sys
digest, data = ctypes.CDLL("libxxhash.so.0").XXH64, sys.stdin.buffer.read()
digest.restype = ctypes.c_uint64
sys.stdout.buffer.write(digest(data, len(data), 0).to_bytes(8, "little"))'
}

# patch FILE OFFSET: overwrites with standard input.
patch() { busybox dd of="$1" bs=1 seek="$2" conv=notrunc status=none; }

# One member carries this array, so only its front metadata needs new checksums.
test_absurd_metadata_with_valid_checksums() {
  local body=$((10 * 4096)) bytes offset refusals=0 table="0 2048 ecraid crs 0 3 ${D[0]} - -"
  create 3 --code crs --parity 2
  put 0 "$M"
  stop
  xfs_io -c "pwrite -q $((8 * M - 4096)) 4096" -c fsync "${D[0]}"
  dd if="${D[0]}" of=sound bs=64k count=1 iflag=direct status=none
  bytes=$(od -An -tu4 -j68 -N4 sound)
  for ((offset = 0; offset < bytes - 4; offset += 3 + offset / 4)); do
    cp sound front
    printf '\377\377\377\177' | patch front $((body + offset))
    dd if=front bs=4k skip=10 count=$((bytes)) iflag=count_bytes status=none | xxh64 | patch front 72
    head -c 504 front | xxh64 | patch front 504
    dd if=front of="${D[0]}" bs=64k oflag=direct status=none
    if dmsetup create r --readonly --table "$table"; then
      dd if="$A" of=/dev/null bs=1M iflag=direct status=none || :
      dmsetup remove r
    else
      refusals=$((refusals + 1))
    fi
  done
  holds "$refusals >= 5"
  logged 'makes no sense'
  dd if=sound of="${D[0]}" bs=64k oflag=direct status=none
  assemble --read-only 0
  verify 0 "$M"
}

test_a_newer_format_is_refused() {
  create 4
  stop
  # The magic, version 2, zeroes, and the XXH64 of those.
  { printf 'ECRAIDv\n\2'; head -c 495 /dev/zero; printf '\x46\x13\x48\x22\x36\xc6\x40\xb5'; } >header
  dd if=header of="${D[2]}" conv=fsync status=none
  harmless 'newer format' assemble --force 0 1 2 3
  harmless 'newer format' raidtool examine "${D[2]}"
  bad_table 'newer format' "0 8192 ecraid blaumroth 1 create 4 ${D[*]:0:4}"
}

test_an_unprivileged_caller() {
  create 4
  scribble
  refused 'root' as_nobody raidtool fail r "${D[0]}"
  refused 'root' as_nobody raidtool stop r
  refused 'root|denied' as_nobody raidtool create other "${D[@]:4:4}"
  refused 'denied' as_nobody dmsetup message r 0 fail "${D[0]}"
  says 'hcode' as_nobody raidtool code list
  status_is state=healthy
  verify
}
