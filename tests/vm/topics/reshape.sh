# shellcheck shell=bash
# SPDX-License-Identifier: GPL-2.0
# Changes of shape. What they cost is in costs.sh.

# Data at both ends, and in between on a stripe's boundary or off it.
sow() { put 0 $((2 * M)) $((3 * M + 512)) $((700 * K)) $(($(bytes_of "$A") - M)) "$M"; }

# reshape OPTION…
reshape() {
  raidtool reshape r --yes "$@"
  finish
  verify_all
}

# survives TOLERANCE: ends with the array read-only and without that many members.
survives() {
  status_is state=healthy tolerance="$1"
  scribble "$(bytes_of "$A")"
  parity_is_right
  restart_without "$1"
  verify
}

# Gives up the capacity past 4 MiB, so that any narrower shape fits.
shrink() {
  truncate -s 4M "$MODEL"
  reshape --size 4M "$@"
}

test_grow_under_a_writing_ext4() {
  local old_blocks
  create 6
  make_ext4
  copy_real_files
  old_blocks=$(stat -f -c %b "$MNT/r")
  in_background write_file
  start_midway raidtool reshape r --add "${D[6]}"
  await_rounds 3
  resume_and_finish
  resize2fs "$A"
  holds "$(stat -f -c %b "$MNT/r") > $old_blocks * 6 / 5"
  await_rounds 3
  end_background
  unmount_array
  fail_disks 1 6
  e2fsck -fn "$A"
  mount_array
  check_real_files
  check_files "$(rounds)"
}

test_by_dmsetup_alone() {
  local line
  dmsetup create r --table "0 24576 ecraid rdp 1 create 5 ${D[*]:0:5}"
  sow
  contains "$(message reshape add "${D[5]}" dry_run)" '"new_size_bytes":[1-9]'
  message reshape add "${D[5]}"
  eventually is_idle
  line=$(dmsetup status r)
  reload "${line##* }"
  holds "$(bytes_of "$A") > 15 * M"
  verify_all
  survives 2
}

# grows ROUTE CODE FROM TO…: from each number of disks to the next.
grows() {
  local disks=$3 next
  create "$disks" --code "$2"
  sow
  for next in "${@:4}"; do
    says "minimal \(chosen\)[[:print:]]*$1" raidtool reshape r --add "${D[@]:disks:next-disks}"
    finish
    verify_all
    disks=$next
  done
  survives 2
}

test_default_again_and_again() { grows 'in place' blaumroth 4 5 7 8; }
test_pcode_by_one_disk() { grows 'in place' pcode 6 7; }
test_evenodd_across_a_prime() { grows 'in place' evenodd 7 9; }
test_rdp_across_a_prime() { grows 'to rdp on 8, in place' rdp 6 8; }
test_xcode_across_a_prime() { grows 'to xcode on 7, in place' xcode 5 7; }
test_one_more_disk_for_hcode() { grows 'to scode on 7, in place' hcode 6 7; }
test_one_more_disk_for_hdp() { grows 'to scode on 7, in place' hdp 6 7; }

test_hcode_across_a_prime() {
  loop_disks 8M 512 {10..13}
  grows 'in place' hcode 12 14
}

test_hdp_across_a_prime() {
  loop_disks 8M 512 10 11
  grows 'in place' hdp 10 12
}

test_scode_up_and_down() {
  local index
  create 4 --code scode --prime 5
  sow
  for index in 4 5 6; do reshape --add "${D[index]}"; done
  parity_is_right
  for index in 0 6 2; do shrink --remove "${D[index]}"; done
  status_is code=scode disks=4
  survives 2
}

test_from_code_to_code() {
  create 6 --code rdp
  sow
  says 'rdp on 6 disks to hcode on 6' raidtool reshape r --code hcode --dry-run
  reshape --code hcode
  reshape --code xcode --add "${D[6]}"
  reshape --code crs --parity 3 --add "${D[7]}"
  status_is code=crs tolerance=3
  shrink --code blaumroth --remove "${D[0]}"
  survives 2
}

# data_and_parity_disks CODE PARITY TOLERANCE
data_and_parity_disks() {
  create $(($2 + 3)) --code "$1" --parity "$2"
  sow
  reshape --add "${D[8]}"
  start_midway raidtool reshape r --add "${D[9]}" --parity $(($2 + 1))
  status_is tolerance="$3"
  resume_and_finish
  status_is tolerance=$(($3 + 1))
  restart_without $(($3 + 1))
  verify
  stop
  raidtool assemble r
  reshape --remove "${D[1]}" --parity "$2"
  shrink --remove "${D[0]}"
  survives "$3"
}

test_crs_data_and_parity_disks() { data_and_parity_disks crs 2 2; }
test_rbec_data_and_parity_disks() { data_and_parity_disks rbec 3 2; }

test_restripe_under_writes() {
  create 5
  sow
  start_midway raidtool reshape r --add "${D[5]}" --strategy restripe
  in_background scribble_widely
  await_rounds 2
  resume_and_finish
  end_background
  verify_all
  survives 2
}

test_shrink_and_its_refusals() {
  create 6
  make_ext4
  copy_real_files
  unmount_array
  start_counting
  refused 'size' raidtool reshape r --remove "${D[2]}" --yes
  refused 'ext4.*reaches to byte' raidtool reshape r --remove "${D[2]}" --size 10M --yes
  resize2fs -f "$A" 10M
  refused '--yes' raidtool reshape r --remove "${D[2]}" --size 10M
  status_is job=null disks=6
  mount_array
  raidtool reshape r --remove "${D[2]}" --size 10M --yes
  finish
  same "$(bytes_of "$A")" $((10 * M))
  status_is 2=none disks=5
  unmount_array
  fail_disks 0 1
  e2fsck -fn "$A"
  mount_array
  check_real_files
}

test_shrink_is_refused_under_a_partition() {
  create 6
  sfdisk --quiet --no-reread --no-tell-kernel "$A" <<<$'label: dos\n2048,12MiB'
  refused 'partition.*reaches to byte' raidtool reshape r --remove "${D[2]}" --size 10M --yes
  status_is job=null disks=6
}

test_an_impossible_request_changes_nothing() {
  create 6 --code hcode
  scribble
  start_counting
  refused 'takes 6 or 8 disks' raidtool reshape r --add "${D[6]}" --code hcode
  refused 'always has 2' raidtool reshape r --add "${D[@]:6:2}" --parity 3
  refused '' raidtool reshape r --add "${D[@]:6:2}" --size 1T
  refused 'already a member' raidtool reshape r --add "${D[0]}" "${D[6]}"
  fail_disks 0
  refused 'degraded' raidtool reshape r --add "${D[@]:6:2}"
  unwritten 6 7
  status_is job=null disks=6
  verify
}

test_larger_members() {
  local old_bytes index
  loop_disks 8M 512 0 1 2 3
  create 4
  sow
  old_bytes=$(bytes_of "$A")
  truncate -s 12M disk{0..3}
  for index in {0..3}; do
    spoil_file "disk$index"
    losetup --set-capacity "${D[index]}"
  done
  reshape
  holds "$(bytes_of "$A") > $old_bytes + 6 * M"
  put "$old_bytes" $((2 * M))
  survives 2
}

spoil_file() { dd if="$NOISE" of="$1" bs=1M seek=8 count=4 conv=notrunc status=none; }

# fails_midway INDEX
fails_midway() {
  wrap "$1"
  create 5
  put 0 $((8 * M))
  start_midway raidtool reshape r --add "${D[5]}"
  pull "$1"
  put "$M" $((4 * M))
  status_is "$1=failed" failures_left=1
  verify
  raidtool add r "${D[6]}"
  resume_and_finish
  verify_all
  survives 2
}

test_an_old_member_fails_midway() { fails_midway 1; }
test_the_new_member_fails_midway() { fails_midway 5; }

test_pausing_suspending_and_repeating_do_no_harm() {
  create 5
  put 0 $((8 * M))
  start_midway raidtool reshape r --add "${D[5]}"
  raidtool reshape r --add "${D[5]}" || :
  dmsetup suspend r
  dmsetup resume r
  reload
  scribble $((8 * M))
  restart_without 2
  verify
  stop
  raidtool assemble r
  status_is job.kind=reshape job.paused=true
  resume_and_finish
  refused 'already a member' raidtool reshape r --add "${D[5]}"
  verify_all
  survives 2
}

# cancels DISKS OPTION…: takes that reshape back midway, after more writes and across a restart.
cancels() {
  local bytes
  create "$1"
  sow
  bytes=$(bytes_of "$A")
  start_midway raidtool reshape r --yes "${@:2}"
  scribble "$(bytes_of "$A")"
  says 'raidtool resume' raidtool reshape r --cancel
  status_is job.kind=reshape job.cancelling=true
  stop
  raidtool assemble r
  says 'is cancelled' resume_and_finish
  status_is disks="$1" size_bytes="$bytes" last_job.outcome=cancelled "$1=none"
  holds "$(bytes_of "$A") == $bytes"
}

test_cancel_growth_in_place() {
  cancels 5 --add "${D[5]}" --strategy minimal
  verify_all
  says 'as a spare' raidtool add r "${D[5]}"
  refused 'no reshape is running' raidtool reshape r --cancel
  survives 2
}

test_cancel_an_append() {
  cancels 5 --add "${D[5]}" --strategy append
  verify_all
  survives 2
}

test_cancel_a_restripe() {
  cancels 5 --add "${D[5]}" "${D[6]}" --strategy restripe
  verify_all
  survives 2
}

test_start_without_added_disks_before_anything_has_moved() {
  create 5
  sow
  raidtool pause r
  raidtool reshape r --yes --add "${D[@]:5:3}"
  stop
  assemble 0 1 2 3 4
  status_is state=healthy disks=5 job=null last_job.outcome=cancelled
  raidtool resume r
  verify_all
  survives 2
}
