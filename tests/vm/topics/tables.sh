# shellcheck shell=bash
# SPDX-License-Identifier: GPL-2.0
# vm: --disks 13 --disk-size 36M
# long: runs only when it is named
# Every step of SDM's Table 4.8 and MDS-Frame's Table 5.1, up and down, on fresh arrays. To save time
# only their first quarter is filled, which is about a band for each disk; jobs skip the rest.

PIECE=$((512 * K))

# create_filled DISKS OPTION…: sets `data_bytes`.
create_filled() {
  create "$@" --force
  data_bytes=$(($(bytes_of "$A") / 4 & -M))
  xfs_io -d -c "pwrite -q -b 8m 0 $data_bytes" "$A"
}

# step LABEL METHOD COST KEPT_BYTES LAST_DISK OPTION…: the cost is that on the model of the members, in
# hundredths of the data. The module may be 5% from it, and `metadata_bytes` above that.
step() {
  local traffic offset middle=$(($4 / 2 & -4096))
  put 0 "$PIECE" "$middle" "$PIECE" $(($4 - PIECE)) "$PIECE"
  start_counting
  says "\(chosen\)[[:print:]]*, $2" raidtool reshape r --yes --force "${@:6}"
  finish
  count
  traffic=$((READ_BYTES + WRITTEN_BYTES))
  figure "$1, $2: $(ratio "$traffic" "$data_bytes") of the data"
  holds "10000 * $traffic >= 95 * $3 * $data_bytes"
  holds "10000 * ($traffic - $metadata_bytes) <= 105 * $3 * $data_bytes"
  message fail "${D[0]}"
  message fail "${D[$5]}"
  for offset in 0 "$middle" $(($4 - PIECE)); do verify "$offset" "$PIECE"; done
  dmsetup remove r
}

# up_and_down CODE NARROW WIDE UP_COST DOWN_COST [OPTION…]
up_and_down() {
  local kept_bytes label="$1${6:+ ${*:6}}" others=("${D[@]:$2:$3-$2}")
  # Each added disk is searched for signatures, which reads 1 MiB, and has its two metadata areas cleared.
  local metadata_bytes=$((4 * M + ($3 - $2) * 3 * M))
  create_filled "$2" --code "$1" "${@:6}"
  step "$label, $2 disks to $3" 'in place' "$4" "$data_bytes" $(($3 - 1)) --add "${others[@]}" "${@:6}"
  create_filled "$3" --code "$1" "${@:6}"
  metadata_bytes=$((4 * M))
  # As much as stays of a full array.
  kept_bytes=$((data_bytes * ($2 - 2) / ($3 - 2) & -4096))
  step "$label, $3 disks to $2" 'by restriping' "$5" "$kept_bytes" $(($2 - 1)) \
    --remove "${others[@]}" --size "$kept_bytes" "${@:6}"
}

test_rdp_6_and_8() { up_and_down rdp 6 8 148 192; }
test_hdp_4_and_6() { up_and_down hdp 4 6 243 178; }
test_hcode_6_and_8() { up_and_down hcode 6 8 129 192; }
test_xcode_5_and_7() { up_and_down xcode 5 7 161 189; }
test_evenodd_7_and_9() { up_and_down evenodd 7 9 141 196; }
test_rdp_8_and_12() { up_and_down rdp 8 12 144 156; }
test_pcode_6_and_10() { up_and_down pcode 6 10 164 140; }
test_pcode_7_and_11() { up_and_down pcode 7 11 156 149; }
test_hdp_6_and_10() { up_and_down hdp 6 10 190 140; }
test_hcode_8_and_12() { up_and_down hcode 8 12 144 156; }
test_xcode_7_and_11() { up_and_down xcode 7 11 194 151; }
test_evenodd_9_and_13() { up_and_down evenodd 9 13 138 161; }

test_scode_5_on_4_and_5() { up_and_down scode 4 5 290 248 --prime 5; }
test_scode_5_on_5_and_6() { up_and_down scode 5 6 56 241 --prime 5; }
test_scode_5_on_6_and_7() { up_and_down scode 6 7 98 235 --prime 5; }
test_scode_7_on_6_and_7() { up_and_down scode 6 7 167 235 --prime 7; }
test_scode_7_on_7_and_8() { up_and_down scode 7 8 36 232 --prime 7; }
test_scode_7_on_8_and_9() { up_and_down scode 8 9 70 229 --prime 7; }
