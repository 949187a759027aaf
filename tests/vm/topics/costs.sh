# shellcheck shell=bash
# SPDX-License-Identifier: GPL-2.0
# vm: --disks 9 --disk-size 24M
# What rebuilds and reshapes of full arrays cost, by the members' own counters.

# Fills the array and empties its log, so that none of that is counted later.
create_full() {
  create "$@"
  fill
  reload
}

# rebuild_onto NEW OLD LABEL: sets `reads` to thousandths of a member's data, and `spread` to
# thousandths of the least that a survivor gave.
rebuild_onto() {
  local member_bytes=$(($(bytes_of "$A") / 6)) index least=$((1 << 60)) most=0
  fail_disks "$2"
  raidtool remove r "${D[$2]}"
  blkdiscard --force --zeroout "${D[$2]}"
  read_members
  start_counting
  raidtool add r "${D[$1]}"
  finish
  for index in "${MEMBERS[@]}"; do
    count "$index"
    least=$((READ_BYTES < least ? READ_BYTES : least)) most=$((READ_BYTES > most ? READ_BYTES : most))
  done
  count "${MEMBERS[@]}"
  reads=$((1000 * READ_BYTES / member_bytes)) spread=$((1000 * (most - least) / least))
  figure "$3: read $(ratio "$reads" 1000) members, survivors within $(ratio "$spread" 10)%"
}

test_rebuild_reads_of_rdp() {
  create_full 8 --code rdp --prime 7
  rebuild_onto 8 3 'rdp, p = 7'
  holds "$reads <= 4800 && $spread <= 50"
  fail_disks 0 1
  verify
}

test_rebuild_reads_of_the_default_code() {
  create_full 8
  rebuild_onto 8 0 'non-rotational'
  holds "$reads <= 5000 && $spread <= 50"
  raidtool set r --rebuild-reads sequential
  rebuild_onto 0 4 'non-rotational, set to sequential'
  holds "$reads >= 5900"
  raidtool set r --rebuild-reads auto
  set_rotational 1
  reload
  rebuild_onto 4 7 'rotational'
  holds "$reads >= 5900"
  raidtool set r --rebuild-reads fewest
  rebuild_onto 7 2 'rotational, set to fewest'
  holds "$reads <= 5000 && $spread <= 50"
  fail_disks 1 3
  verify
}

# measure_reshape LABEL METHOD LIMIT OPTION…: the limit is in thousandths of the old capacity.
measure_reshape() {
  local old_bytes predicted traffic
  old_bytes=$(bytes_of "$A")
  read_json raidtool reshape r --dry-run --json "${@:4}"
  predicted=$(($(field read_bytes) + $(field written_bytes)))
  start_counting
  says "\(chosen\)[[:print:]]*, $2" raidtool reshape r "${@:4}"
  finish
  count
  traffic=$((READ_BYTES + WRITTEN_BYTES))
  figure "$1: $(ratio "$traffic" "$old_bytes") of the old capacity (limit $(ratio "$3" 1000)); dry run $(ratio "$predicted" "$old_bytes")"
  holds "1000 * $traffic <= $3 * $old_bytes"
  holds "10 * $predicted >= 9 * $traffic && 10 * $predicted <= 11 * $traffic"
  same "$(bytes_of "$A")" "$(field new_size_bytes)"
}

# grow FROM TO LIMIT [OPTION…]
grow() {
  create_full "$1" "${@:4}"
  measure_reshape "$1 to $2 disks" 'in place' "$3" --add "${D[@]:$1:$2-$1}"
  fail_disks 0 "$1"
  verify
}

test_grow_6_to_7() { grow 6 7 540; }
test_grow_6_to_8() { grow 6 8 810; }
test_grow_8_to_9() { grow 8 9 375; }
test_grow_pcode_6_to_7() { grow 6 7 525 --code pcode; }

# In the proportion of old to new capacity after growth from 6 to 7 disks.
write_both_ends() { put 0 $((16 * M)) $(($(bytes_of "$A") - 4 * M)) $((4 * M)); }

# Sets `traffic` to what the members do for long writes.
measure_long_write() {
  reload
  start_counting
  write_both_ends
  reload
  count
  traffic=$((READ_BYTES + WRITTEN_BYTES))
}

test_restripe_costs_less_than_md_and_tidies() {
  local fresh shared
  create 7
  write_both_ends
  measure_long_write
  fresh=$traffic
  stop
  create_full 6 --force
  says 'Long writes.*restripe' raidtool reshape r --add "${D[6]}" --force
  finish
  measure_long_write
  shared=$traffic
  raidtool reshape r --strategy restripe
  finish
  measure_long_write
  figure "long writes against a fresh array's: $(ratio "$shared" "$fresh") after minimal growth, $(ratio "$traffic" "$fresh") after restripe"
  holds "10 * $traffic <= 11 * $fresh"
  verify
}

test_restripe_6_to_7() {
  create_full 6
  measure_reshape '6 to 7 disks by restripe' 'by restriping' 3100 --add "${D[6]}" --strategy restripe
  verify
}

# grow_empty [OPTION…]
grow_empty() {
  create 6 "$@"
  start_counting
  raidtool reshape r --add "${D[6]}"
  finish
  count
  figure "an empty array grows for $(((READ_BYTES + WRITTEN_BYTES) / K)) KiB"
}

test_unwritten_space_costs_nothing() {
  grow_empty --checksums off
  # The new disk is searched for signatures, and its two metadata areas of 1 MiB are cleared. Each of
  # four commits reads a page at both ends of 7 members, to see whether they were overwritten.
  # The commit that records the new disk's serial writes three pages at both ends.
  holds "$READ_BYTES < M + 4 * 7 * 8 * K && $WRITTEN_BYTES < 3 * M + 7 * 24 * K"
}

test_unwritten_space_costs_only_the_move_of_its_checksums() {
  grow_empty
  holds "$READ_BYTES < M + 320 * K && $WRITTEN_BYTES < 3 * M + 320 * K"
}

test_adding_a_parity_writes_only_that() {
  create_full 6 --code crs
  measure_reshape 'crs from 2 to 3 parity disks' 'in place' 1360 --add "${D[6]}" --parity 3
  fail_disks 0 1 2
  verify
}
