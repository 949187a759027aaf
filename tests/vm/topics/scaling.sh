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
