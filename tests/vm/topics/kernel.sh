# shellcheck shell=bash
# SPDX-License-Identifier: GPL-2.0
# vm: --disks 7 --disk-size 256M --memory 512M
# What the kernel asks of a target besides I/O: sleep, reboots, credentials, and the flags of a bio.

TRACING=/sys/kernel/tracing
SWAP=/dev/vdg

# Lasts through the boots of one test.
keep_model() { MODEL=/share/kernel/$1.model; }

# A restripe that needs minutes. Any of its steps after a hibernation image is taken spoils data.
start_restripe() {
  create 5
  put 0 $((12 * M))
  message throttle 128k
  raidtool reshape "$R" --add "${D[5]}" --strategy restripe
  eventually is_past 0
}

finish_and_verify() {
  message throttle auto
  finish
  verify
  parity_is_right
}

# trace_sleep: goes as far into sleep as leaves the devices alone, for five seconds, and prints the
# requests that disks got while the processes were frozen.
trace_sleep() {
  [ -e $TRACING/trace ] || busybox mount -t tracefs tracefs $TRACING
  : >$TRACING/trace
  echo block:block_rq_issue power:suspend_resume >$TRACING/set_event
  echo freezer >/sys/power/pm_test
  echo freeze >/sys/power/state
  echo none >/sys/power/pm_test
  : >$TRACING/set_event
  busybox cat $TRACING/trace >trace
  busybox grep -q 'thaw_processes.* begin' trace || fail "the machine did not sleep"
  busybox sed -n '/freeze_processes.* end/,/thaw_processes.* begin/{/block_rq_issue/p}' trace
}

test_jobs_rest_during_sleep() {
  start_restripe
  same "$(trace_sleep)" ''
  read_progress
  eventually is_past "$DONE"
  finish_and_verify
}

# trace_of EVENT COMMAND…: prints that event's lines for the members while COMMAND runs.
trace_of() {
  local numbers=() disk
  for disk in "${D[@]}"; do numbers+=(-e " $(tr : , <"$(sysfs_of "$disk")/dev") "); done
  [ -e $TRACING/trace ] || busybox mount -t tracefs tracefs $TRACING
  : >$TRACING/trace
  echo "block:$1" >$TRACING/set_event
  "${@:2}" >&2
  : >$TRACING/set_event
  busybox grep "${numbers[@]}" $TRACING/trace
}

test_work_keeps_to_housekeeping_cpus() {
  local cpu mask=/sys/devices/virtual/workqueue/cpumask all
  all=$(<$mask)
  create 5
  for cpu in 0 1; do
    echo $((1 << cpu)) >$mask
    trace_of block_bio_queue taskset $((2 >> cpu)) xfs_io -d -c 'pwrite -b 1m 0 8m' -c fsync "$A" >trace
    echo "$all" >$mask
    same "$(awk '/ W/ { print $2 }' trace | sort -u)" "[00$cpu]"
  done
}

test_jobs_have_a_low_priority() {
  create 5
  trace_of block_rq_issue put 0 $((4 * M)) >trace
  contains "$(<trace)" ' W'
  same "$(awk '/ be,0,7 /' trace)" ''
  trace_of block_rq_issue scrub >trace
  holds "$(awk '/ R.* be,0,7 / { sectors += $(NF - 2) } END { print sectors + 0 }' trace) >= 4 * $M / 512"
}

use_swap() {
  mkswap $SWAP
  swapon $SWAP
  echo "$(<"$(sysfs_of $SWAP)/dev")" >/sys/power/resume
  echo 0 >/sys/power/image_size
}

# Takes an image, writes it and restores it at once. The files from the host do not survive that,
# so the rest runs from memory, and reports on the console.
hibernate_in_restripe() {
  local jail=/tmp/jail
  mkdir -p $jail/{bin,dev,proc,sys}
  cp /usr/bin/busybox /usr/sbin/dmsetup $jail/bin
  ldd /usr/sbin/dmsetup | grep -o '/[^ ]*' | xargs cp --parents -L -t $jail
  mount --bind /dev $jail/dev
  mount -t proc proc $jail/proc
  mount -t sysfs sysfs $jail/sys
  use_swap
  echo test_resume >/sys/power/disk
  start_restripe
  # shellcheck disable=SC2016 # the other shell expands it
  PATH=/bin exec /usr/sbin/chroot $jail busybox sh -c '
    echo disk >/sys/power/state && ! dmsetup status r | grep " idle " && dmsetup message r 0 throttle auto &&
      until dmsetup status r | grep -q " idle "; do sleep 1; done &&
      dmsetup remove r && echo "<2>finished after hibernation"
    poweroff -nf' >/dev/kmsg 2>&1
}

check_hibernated() {
  contains "$(boot_before)" 'finished after hibernation'
  assemble 0 1 2 3 4 5
  is_idle
  verify
  parity_is_right
}

before_hibernation_with_two_cpus() {
  keep_model two_cpus
  hibernate_in_restripe
}

test_hibernation_with_two_cpus() {
  keep_model two_cpus
  check_hibernated
}

before_no_resume_once_an_array_has_started() {
  keep_model no_resume
  use_swap
  echo shutdown >/sys/power/disk
  start_restripe
  echo disk >/sys/power/state
}

test_no_resume_once_an_array_has_started() {
  keep_model no_resume
  assemble 0 1 2 3 4 5
  echo "$(<"$(sysfs_of $SWAP)/dev")" >/sys/power/resume
  logged 'not resuming from hibernation'
  finish_and_verify
}

before_a_reboot_leaves_no_work_in_the_log() {
  keep_model reboot
  start_restripe
  # The same data again, so that nothing slow comes between the write and the reboot.
  dd if="$MODEL" of="$A" bs=4k count=1 oflag=direct conv=fsync status=none
  busybox reboot -nf
}

test_a_reboot_leaves_no_work_in_the_log() {
  keep_model reboot
  assemble 0 1 2 3 4 5
  [[ ! $(busybox dmesg) =~ replayed\ [1-9] ]] || fail "the log had to be replayed"
  finish_and_verify
}

discarded_sectors() {
  local disk stat total=0
  for disk in "${RAW[@]}"; do
    read -ra stat <"/sys/block/${disk##*/}/stat"
    total=$((total + stat[13]))
  done
  echo "$total"
}

has_discarded_since() { (($(discarded_sectors) > $1)); }

test_zeroes_keep_their_space_when_asked() {
  local before
  create 5
  put 0 $((12 * M))
  before=$(discarded_sectors)
  blkdiscard --force --zeroout --length $((4 * M)) "$A"
  zero_model 0 $((4 * M))
  verify
  stop
  same "$(discarded_sectors)" "$before"
  assemble 0 1 2 3 4
  fallocate --punch-hole --offset $((4 * M)) --length $((4 * M)) "$A"
  zero_model $((4 * M)) $((4 * M))
  eventually has_discarded_since "$before"
  verify
  parity_is_right
}

has_no_keyring() { [[ $(</proc/keys) != *"$1"* ]]; }

# cryptsetup counts on its keys going when it exits.
test_members_do_not_keep_the_callers_keys() {
  local with_keyring='import ctypes, os, sys
assert ctypes.CDLL(None).syscall(250, 1, b"callers_keys") > 0 and "callers_keys" in open("/proc/keys").read()
os.execvp(sys.argv[1], sys.argv[1:])'
  python3 -c "$with_keyring" raidtool create "$R" "${D[@]:0:5}"
  python3 -c "$with_keyring" raidtool add "$R" "${D[5]}"
  PATIENCE_SECONDS=60 eventually has_no_keyring callers_keys
}

# Such a disk checks a read against its sums in the reader's memory, so two reads must not share a page.
test_members_with_protection_information_stay() {
  local index offset
  modprobe -a sd_mod dm-flakey
  modprobe scsi_debug dev_size_mb=16 add_host=5 per_host_store=1 dif=1 dix=1 guard=0 delay=0 ndelay=100000
  eventually test -b /dev/sde
  D=(/dev/sd[a-e]) RAW=(/dev/sd[a-e])
  wrap 0 1 2 3 4
  create 5 --force
  put 0 $((4 * M))
  for index in 0 1; do
    locate_on "$index" $((index * M))
    offset[index]=$FOUND
    locate "$FOUND"
    bad_pages "$index" "${OFFSETS[0]}"
  done
  fio --minimal --filename="$A" --direct=1 --rw=read --bs=4k --size=4k --loops=40 --output=/dev/null \
    --name=first --offset="${offset[0]}" --name=second --offset="${offset[1]}"
  status_is state=healthy
  verify
}
