# shellcheck shell=bash
# SPDX-License-Identifier: GPL-2.0
# Questions on a terminal, and the commands that work on all arrays.

test_destructive_steps_ask_on_a_terminal() {
  local make=(raidtool create r "${D[@]:0:5}") shrink=(raidtool reshape r --remove "${D[4]}" --size 4M)
  mkfs.ext4 -q "${D[0]}"
  harmless 'holds a filesystem.*Overwrite it.*nothing was changed' answering n "${make[@]}"
  harmless 'nothing was changed' answering '' "${make[@]}"
  : >"$MODEL"
  says 'Created' answering y "${make[@]}"
  put 0 "$M"
  refused 'lost for good.*nothing was changed' answering n "${shrink[@]}"
  status_is job=null disks=5
  answering yes "${shrink[@]}"
  finish
  status_is disks=4
  fail_disks 0
  refused 'no redundancy left' answering n raidtool fail r "${D[1]}"
  status_is failures_left=1
  answering y raidtool fail r "${D[1]}"
  status_is failures_left=0
  verify 0 "$M"
  stop
  echo precious >out
  refused 'Overwrite out' answering n raidtool extract "${D[@]:2:2}" --output out
  same "$(<out)" precious
  answering y raidtool extract "${D[@]:2:2}" --output out
  cmp -n "$M" out "$MODEL"
}

test_a_scan_starts_what_it_can() {
  create 4
  scribble
  raidtool create short "${D[@]:4:4}"
  raidtool stop --all
  blkdiscard --force --zeroout "${D[4]}"
  blkdiscard --force --zeroout "${D[5]}"
  blkdiscard --force --zeroout "${D[6]}"
  refused 'cannot start short.*1 array did not start' raidtool assemble --scan
  status_is state=healthy
  verify
  refused 'no array short' raidtool status short
}

test_a_scrub_is_cancelled() {
  create 4
  put 0 $((4 * M))
  start_midway raidtool scrub r
  says 'Cancelled' raidtool scrub r --cancel
  becomes job=null
  verify
}

test_the_monitor_reports_once() {
  create 4
  fail_disks 2
  says "${D[2]} is failed" raidtool monitor --once --metrics metrics
  grep -Fx 'ecraid_failures_left{array="r"} 1' metrics
}

# What apt prints last, when the only kernel has no module.
check_bare_kernel() {
  # shellcheck disable=SC2016 # the inner shell expands it
  unshare --mount sh -ec 'mount -t tmpfs tmpfs /boot; touch /boot/vmlinuz-99.0; exec "$0"' \
    "$CHECKOUT/packaging/dkms/check-kernels" 2>&1
}

test_a_kernel_with_no_module_raises_the_alarm_only_where_there_are_arrays() {
  same "$(check_bare_kernel)" 'ecraid: no module for kernel 99.0: it has no headers. Run: apt install linux-headers-99.0'
  [ ! -e /run/motd.d/ecraid ]
  create 4
  says 'WARNING: .*ARRAYS WILL NOT START UNDER KERNEL 99.0.*Do not reboot' check_bare_kernel
  says 'ARRAYS WILL NOT START' cat /run/motd.d/ecraid
  stop
  says 'ARRAYS WILL NOT START' check_bare_kernel
}

test_other_tools_see_a_member_as_in_use() {
  create 4
  put 0 "$M"
  stop
  says 'PTTYPE="PMBR"' blkid -p "${D[0]}"
  harmless 'partition table' mkfs.xfs "${D[0]}"
  says 'Proceed anyway' answering n "mkfs.ext4 ${D[0]} || :"
  blockdev --rereadpt "${D[0]}"
  [ ! -e "${D[0]}1" ]
  wipefs --all "${D[@]:0:4}"
  says 'No stopped array' raidtool assemble --scan
  harmless 'can be restored' assemble 0 1 2 3
  assemble --force 0 1 2 3
  finish
  is_safe
  verify 0 "$M"
  stop
  says 'PTTYPE="PMBR"' blkid -p "${D[0]}"
  wipefs --all "${D[0]}"
  raidtool assemble r
  status_is 0=none failures_left=1
  stop
  raidtool erase "${D[@]:0:4}" --force
  same "$(wipefs --no-act "${D[@]:0:4}")" ''
}

test_status_says_which_disk_to_pull() {
  local step
  scsi_disks 1
  mkdir -p /dev/disk/by-id
  ln -sf ../../sda /dev/disk/by-id/scsi-Maker_1
  ln -sf ../../sda /dev/disk/by-id/wwn-0x1
  raidtool create r "${D[@]:0:4}" /dev/sda
  rm -r /dev/disk/by-id
  local serial
  serial=$(tail -c +5 /sys/block/sda/device/vpd_pg80 | tr -d '\0 ')
  echo 1 >/sys/block/sda/device/delete
  put 0 "$M"
  says "failed .*serial $serial, /dev/disk/by-id/scsi-Maker_1" raidtool status r
  says "is failed.*serial $serial" raidtool monitor --once
  step=$(raidtool status r | grep -o 'raidtool .* r [0-9]*:[0-9]*$')
  says "That disk has serial $serial" eval "$step"
  raidtool fail r disk1
  stop
  says "missing +serial disk1.*missing +serial $serial" raidtool examine "${D[0]}" "${D[@]:2:2}"
  assemble 0 2 3
  says "missing +serial disk1.*missing +serial $serial, /dev/disk/by-id/scsi-Maker_1" raidtool status r
  raidtool add r "${D[4]}" "${D[5]}"
  finish
  same "$(raidtool status r --json | jq -c '[.members[].serial] | sort')" '["disk0","disk2","disk3","disk4","disk5"]'
}

# on_machine NAME COMMAND…: the guest has no machine id, so its host name counts.
on_machine() {
  # shellcheck disable=SC2016 # the inner shell expands it
  unshare --uts sh -c 'echo "$0" >/proc/sys/kernel/hostname && exec "$@"' "$@"
}

test_a_name_lasts_and_an_array_from_elsewhere_never_takes_it() {
  local guest
  on_machine there raidtool create r "${D[@]:4:3}"
  read_status
  guest=r-$(field id | head -c 8)
  stop
  : >"$MODEL"
  on_machine here raidtool create first "${D[@]:0:4}"
  exec 9</dev/mapper/first
  says "same name, and starts as $guest" on_machine here raidtool rename /dev/mapper/first r
  exec 9<&-
  [ ! -e /dev/mapper/first ]
  put 0 "$M"
  stop
  on_machine here raidtool assemble --incremental "${D[4]}"
  [ ! -e "$A" ]
  says "another machine.*raidtool rename $guest NEW" on_machine here raidtool status "$guest"
  raidtool stop "$guest"
  on_machine here raidtool assemble r
  verify 0 "$M"
  stop
  on_machine here raidtool assemble --scan
  verify 0 "$M"
  harmless 'already running' raidtool rename "$guest" r
  on_machine here raidtool rename "$guest" second
  raidtool stop --all
  on_machine here raidtool assemble --incremental "${D[4]}"
  raidtool stop second
  raidtool assemble third --id "${guest#r-}"
  same "$(raidtool status third --json | jq -r .stored_name)" second
  raidtool stop third
  raidtool assemble third "${D[@]:4:2}" --read-only
  eval "$(raidtool status third | grep -o 'raidtool stop .*')"
  raidtool status third --check
}

test_an_array_is_made_short_and_its_jobs_tell_their_time() {
  local began=$EPOCHSECONDS
  harmless '3 of 5, and the code tolerates 2' raidtool create r "${D[@]:0:2}" missing missing missing
  : >"$MODEL"
  says 'With 1 missing, only 1 disk may fail' raidtool create r "${D[0]}" missing "${D[@]:2:2}"
  put 0 $((4 * M))
  stop
  raidtool assemble --incremental "${D[0]}"
  status_is state=degraded failures_left=1
  raidtool throttle r 128k
  raidtool add r "${D[1]}"
  eventually eval 'raidtool status r | grep "rebuild, .*/s, about .* left"'
  read_status
  holds "$(field job.left_bytes) <= 2 * M + 128 * K"
  raidtool throttle r auto
  finish
  parity_is_right
  restart_without 2
  verify 0 $((4 * M))
  says "no mismatches, ended $(date -u +%Y)-" raidtool status r
  read_status
  holds "$(field last_scrub.finished) >= $began - 1 && $(field last_scrub.finished) <= EPOCHSECONDS"
}
