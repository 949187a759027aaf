# shellcheck shell=bash
# SPDX-License-Identifier: GPL-2.0
# vm: --disks 9 --disk-size 64M
# SDM and MDS-Frame on fresh, full arrays, by the members' own counters.

# scales CODE FROM TO LIMIT [OPTION…]: the limit is in thousandths of the old capacity.
scales() {
  local old_bytes traffic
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
  put "$old_bytes" $((4 * M))
  fail_disks 0 "$2"
  verify 0 $((16 * M))
  verify "$old_bytes" $((4 * M))
}

test_rdp_6_to_8() { scales rdp 6 8 1580; }
test_hcode_6_to_8() { scales hcode 6 8 1400; }
test_xcode_5_to_7() { scales xcode 5 7 1730; }
test_hdp_6_to_evenodd_9() { scales hdp 6 9 1800 --code evenodd; }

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
