# shellcheck shell=bash
# SPDX-License-Identifier: GPL-2.0
# vm: --disks 9 --disk-size 64M
# SDM and MDS-Frame on fresh, full arrays, by the members' own counters.

# scales CODE FROM TO LIMIT [OPTION…]: the limit is in thousandths of the old capacity.
scales() {
  local traffic
  create "$2" --code "$1"
  old_bytes=$(bytes_of "$A")
  # The model has only the first part, since the guest could hardly hold it all.
  xfs_io -d -c "pwrite -q -b 8m 0 $old_bytes" "$A"
  put 0 $((16 * M))
  reload
  start_counting
  says 'minimal \(chosen\)[[:print:]]*, in place' raidtool reshape r --add "${D[@]:$2:$3-$2}" "${@:5}"
  finish
  count
  traffic=$((READ_BYTES + WRITTEN_BYTES))
  figure "$1 on $2 disks to $3: $(ratio "$traffic" "$old_bytes") of the old capacity"
  holds "1000 * $traffic <= $4 * $old_bytes"
}

# rebuilds DISKS LIMIT: once the array is full again. The limit is in thousandths of a member's data.
rebuilds() {
  local member_bytes=$(($(bytes_of "$A") / ($1 - 2)))
  xfs_io -d -c "pwrite -q -b 8m $old_bytes $(($(bytes_of "$A") - old_bytes))" "$A"
  reload
  fail_disks 1
  raidtool remove r "${D[1]}"
  blkdiscard --force --zeroout "${D[1]}"
  start_counting
  raidtool add r "${D[1]}"
  finish
  count
  figure "a rebuild then reads $(ratio "$READ_BYTES" "$member_bytes") members"
  holds "1000 * $READ_BYTES <= $2 * $member_bytes"
}

# survives_without INDEX: and the first disk, in old space and new.
survives_without() {
  put "$old_bytes" $((4 * M))
  fail_disks 0 "$1"
  verify 0 $((16 * M))
  verify "$old_bytes" $((4 * M))
}

test_rdp_6_to_8() {
  scales rdp 6 8 1580
  rebuilds 8 4800
  survives_without 6
}

test_hcode_6_to_8() {
  scales hcode 6 8 1400
  survives_without 6
}

test_xcode_5_to_7() {
  scales xcode 5 7 1730
  rebuilds 7 3850
  survives_without 5
}

test_hdp_6_to_evenodd_9() {
  scales hdp 6 9 1800 --code evenodd
  survives_without 6
}

test_another_family_keeps_the_prime_that_is_cheaper() {
  create 6 --code hcode
  put 0 "$M"
  says 'scode \(taken\) +5 ' raidtool reshape r --add "${D[6]}" --code scode
  finish
  status_is code=scode prime=5
  verify 0 "$M"
}

test_an_element_too_large_for_the_taller_code_gives_way() {
  local old_bytes
  loop_disks 64M 512 {9..13}
  create 12 --code hcode --element-size 64k
  old_bytes=$(bytes_of "$A")
  put 0 "$M"
  raidtool reshape r --add "${D[@]:12:2}"
  finish
  same "$(bytes_of "$A")" $((old_bytes * 12 / 10))
  verify 0 "$M"
}
