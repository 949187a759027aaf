# shellcheck shell=bash
# SPDX-License-Identifier: GPL-2.0
# An administrator's ordinary commands, and how trouble reaches them.

# follow REGEX: runs the command that status advises on such a line, as it is printed.
follow() {
  local words
  read -ra words < <(raidtool status r | grep -E "$1" | grep -o 'raidtool .*')
  "${words[@]}"
}

# Leaves an array `short` that lacks three of its four members.
make_short_array() {
  raidtool create short "${D[@]:4:4}"
  raidtool stop short
  xfs_io -c "fpunch 0 $((8 * M))" "${D[@]:4:3}"
}

test_every_command_takes_the_devices_path() {
  raidtool create "$A" "${D[@]:0:4}"
  raidtool stop "$A"
  raidtool assemble "$A"
  raidtool fail "$A" "${D[0]}"
  raidtool remove "$A" "${D[0]}"
  raidtool add "$A" "${D[4]}"
  raidtool wait "$A"
  raidtool status "$A" --check
  status_is name=r 4=active
}

test_add_takes_several_disks_or_none() {
  create 5
  put 0 "$M"
  fail_disks 0 1
  raidtool remove r "${D[0]}"
  mkfs.ext4 -q "${D[7]}"
  start_counting
  refused 'holds a filesystem' raidtool add r "${D[@]:5:3}"
  refused 'already a member' raidtool add r "${D[5]}" "${D[2]}"
  refused 'given twice' raidtool add r "${D[5]}" "${D[5]}"
  unwritten 5 6 7
  raidtool add r "${D[5]}" "${D[6]}" "${D[0]}"
  finish
  logged 'catches up'
  status_is state=healthy 0=active 5=active 6=spare
  fail_disks 2 3
  verify
}

test_a_dry_run_shows_the_array_that_create_makes() {
  local planned
  mkfs.ext4 -q "${D[0]}"
  start_counting
  planned=$(create 7 --parity 3 --dry-run 2>notes)
  unwritten
  [ ! -e "$A" ]
  contains "$planned" 'MiB, crs on 7 disks, survives the loss of any 3'
  contains "$(<notes)" 'holds a filesystem'
  same "$(create 7 --parity 3 --force)" "${planned/Would create/Created}"
  status_is code=crs tolerance=3
  says 'blaumroth' raidtool create other "${D[@]:7:3}" --parity 2 --dry-run
  refused 'always has 2' raidtool create other "${D[@]:7:3}" --code rdp --parity 1
}

test_a_throttle_in_the_units_of_md_gets_a_warning() {
  create 4
  says 'warning.*throttle r 50000k' raidtool throttle r 50000
  status_is throttle_bytes=50000
  same "$(raidtool throttle r 50000k 2>&1)" 'Jobs on r are limited to 48.8 MiB/s.'
}

test_list_and_status_show_arrays_that_do_not_run() {
  local summary='map("\(.name) \(.state) \(.can_start) \(.devices | length)") | join(", ")'
  says 'No array' raidtool list
  refused 'no array is running' raidtool status --check
  create 4
  raidtool create idle "${D[@]:8:2}" --code crs --parity 1
  raidtool stop idle
  raidtool status --check
  make_short_array
  start_counting
  says 'r +healthy.*idle +stopped.*short +stopped.*CANNOT START: too many' raidtool list
  same "$(raidtool list --json | jq -r "$summary")" 'r healthy false 4, idle stopped true 2, short stopped false 1'
  says 'r: healthy.*idle: stopped.*short: .*CANNOT START' raidtool status
  same "$(raidtool status --json | jq -r 'map(.name + " " + .state) | join(", ")')" 'r healthy, short stopped'
  refused 'CANNOT START.*raidtool examine' raidtool status short
  refused '1 array in need of attention' raidtool status --check
  raidtool status r --check
  unwritten {4..9}
  fail_disks 0
  refused 'r needs attention' raidtool status r --check
}

test_a_hung_disk_does_not_hold_up_status() {
  create 4
  dmsetup create hung --table "0 16384 delay ${D[4]} 0 25000"
  says 'r: healthy.*a disk does not answer' raidtool status
  dmsetup suspend --nolockfs hung
}

test_the_monitor_tells_of_an_array_that_cannot_start() {
  create 4
  make_short_array
  says 'cannot-start short' raidtool monitor --once --hook echo --metrics metrics
  grep -Fx 'ecraid_cannot_start{array="short"} 1' metrics
  grep -Fx 'ecraid_cannot_start{array="r"} 0' metrics
  raidtool monitor --metrics running >log &
  eventually grep -q 'short: .*CANNOT START' log
  # Disks that have not changed are left to sleep.
  start_counting
  raidtool pause r
  fail_disks 0
  eventually grep -q DEGRADED log
  count 7 8 9
  same "$READ_BYTES $(grep -c short log)" '0 1'
  raidtool erase "${D[7]}" --force
  raidtool resume r
  eventually eval '! grep -q short running'
}

test_an_array_cannot_start_under_a_kernel_with_no_module() {
  create 4
  stop
  rmmod dm-ecraid
  says 'r: stopped\.' raidtool status
  mkdir bin
  ln -s /usr/bin/false bin/modprobe
  PATH=$PWD/bin:$PATH says 'r: .*CANNOT START: this kernel has no module' raidtool monitor --once
}

test_create_warns_of_a_stopped_array_of_that_name() {
  create 4
  stop
  says "warning: the stopped array r on ${D[0]}.* same name" raidtool create r "${D[@]:4:4}" --dry-run
  [[ $(create 4 --force 2>&1) != *warning* ]]
}

test_warnings_are_mailed() {
  create 4
  refused 'no sendmail' raidtool monitor --test
  mkdir bin
  printf '%s\n' '#!/bin/sh' 'cat >>/tmp/work/mailbox' >bin/sendmail
  chmod +x bin/sendmail
  PATH=$PWD/bin:$PATH
  raidtool monitor --once
  fail_disks 1
  raidtool monitor --once --mail none
  [ ! -e mailbox ]
  raidtool monitor --once
  contains "$(<mailbox)" "^To: root.Subject: .* on r.*${D[1]} is failed.*DEGRADED"
  says 'Sent a test mail to admin' env RAIDTOOL_MAIL=admin raidtool monitor --test
  contains "$(<mailbox)" 'To: admin.*a test of'
  echo 'exit 75' >>bin/sendmail
  refused 'cannot mail root.*75' raidtool monitor --test
}

test_erase_asks_and_leaves_nothing() {
  local index
  create 4
  put 0 "$M"
  refused 'running array' raidtool erase "${D[0]}" --force
  stop
  harmless 'member of the ecraid array r.*--force' raidtool erase "${D[@]:0:4}"
  harmless 'nothing was changed' answering n raidtool erase "${D[@]:0:4}"
  harmless "${D[4]} has no ecraid metadata" raidtool erase "${D[@]:0:5}" --force
  answering y raidtool erase "${D[0]}"
  sfdisk --quiet --force "${D[1]}" <<<'label: gpt'
  raidtool erase "${D[@]:1:3}" --force
  for index in {0..3}; do
    cmp -n "$M" "${D[index]}" /dev/zero
    cmp -n "$M" -i $((7 * M)):0 "${D[index]}" /dev/zero
  done
  says 'No array' raidtool list
  refused 'no usable' assemble --force 0 1 2 3
  create 4
}

test_erase_spares_what_a_member_has_become() {
  create 4
  stop
  make_md 1.2 "${D[0]}"
  mkfs.ext4 -qF -E nodiscard "${D[1]}" 4M
  says 'only the ecraid headers.*RAID.*only the ecraid headers.*ext4' raidtool erase "${D[@]:0:2}" --force
  refused 'no ecraid metadata' raidtool examine "${D[0]}"
  refused 'no ecraid metadata' raidtool examine "${D[1]}"
  mdadm --examine "${D[0]}"
  e2fsck -fn "${D[1]}"
}

test_a_write_protected_member_is_left_out() {
  loop_disks 8M 512 1 2 3
  create 4
  put 0 "$M"
  stop
  losetup --detach "${D[@]:1:3}"
  losetup --read-only "${D[1]}" disk1
  losetup --read-only "${D[2]}" disk2
  losetup --read-only "${D[3]}" disk3
  harmless 'needs the write-protected .*assemble r --read-only' raidtool assemble r
  raidtool assemble r --read-only
  status_is state=healthy
  stop
  losetup --detach "${D[1]}"
  losetup "${D[1]}" disk1
  says "leaving out ${D[3]}: it is write-protected" raidtool assemble --incremental "${D[3]}"
  status_is state=degraded 1=active 2=none 3=none
  scribble
  verify
}

test_advice_works_as_printed() {
  scsi_disks 1
  raidtool create r "${D[@]:0:3}" /dev/sda
  : >"$MODEL"
  put 0 "$M"
  echo 1 >/sys/block/sda/device/delete
  put 0 "$M"
  becomes state=degraded
  [[ $(raidtool status r) != *'add r 8:0'* ]]
  follow Release
  raidtool add r "${D[3]}"
  finish
  fail_disks 0
  raidtool pause r
  follow 'take it back'
  follow 'go on'
  finish
  raidtool status r --check
  status_is 'next_steps=[]'
  verify
}

test_status_tells_of_room_on_larger_members() {
  local index promised
  loop_disks 8M 512 0 1 2 3
  create 4
  truncate -s 12M disk{0..3}
  for index in 0 1 2; do losetup --set-capacity "${D[index]}"; done
  status_is larger_size_bytes=null
  losetup --set-capacity "${D[3]}"
  read_status
  promised=$(field larger_size_bytes)
  follow 'room for'
  finish
  status_is larger_size_bytes=null device_bytes="$promised"
}
