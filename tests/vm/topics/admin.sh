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
