# shellcheck shell=bash
# SPDX-License-Identifier: GPL-2.0
# Members that hang, are slow, or come and go.

# A suspended mapping keeps every request, and carries them out when it is resumed.
hang() { dmsetup suspend --noflush --nolockfs "w$1"; }
wake() { dmsetup resume "w$1"; }

# member_has INDEX KEY VALUE
member_has() {
  local member="[^{]*\"device\":\"${D[$1]}\"[^}]*." pair="\"$2\":$3[,}]"
  read_status
  [[ $JSON =~ $member && ${BASH_REMATCH[0]} =~ $pair ]]
}

# By the kernel, whatever raidtool knows.
add_is_refused() { says 'device is hung' message try add "${D[$1]}"; }

has_requests() { [[ $(<"$(sysfs_of "$A")/inflight") =~ [1-9] ]]; }

test_a_hung_member_is_failed_by_hand_and_its_late_writes_do_no_harm() {
  local reader writer
  wrap 2
  create 5
  put 0 $((6 * M))
  message deadline off
  hang 2
  verify $((3 * M)) $((3 * M)) &
  reader=$!
  eventually has_requests
  put 0 $((3 * M)) &
  writer=$!
  status_is state=healthy
  fail_disks 2
  wait "$reader"
  wait "$writer"
  status_is state=degraded 2=failed
  eventually member_has 2 hung true
  # What it still holds is outdated, and so is the memory that it was to read into.
  put 0 $((6 * M))
  verify
  refused 'is hung' raidtool add r "${D[2]}"
  add_is_refused 2
  reload
  add_is_refused 2
  verify
  wake 2
  verify
  eventually raidtool add r "${D[2]}"
  finish
  logged 'is back and catches up'
  parity_is_right
  member_has 2 checksum_errors 0
  restart_without 2
  verify
}

test_a_hung_member_is_evicted_at_the_deadline_and_outlives_the_array() {
  local line
  wrap 1 2
  create 5
  raidtool add r "${D[5]}"
  put 0 $((2 * M))
  status_is deadline_seconds=60
  hang 1
  verify &
  nap 3
  wake 1
  wait $!
  status_is state=healthy

  raidtool set r --deadline 5
  hang 2
  put "$M" $((2 * M))
  logged 'did not answer within the deadline'
  becomes state=healthy 5=active job=null
  line=$(dmsetup table r)
  dmsetup remove r
  refused 'in use|unavailable' busybox rmmod dm_ecraid
  refused 'busy' dmsetup create other --table "0 8 linear ${D[2]} 0"
  dmsetup create r --table "${line/ $(<"$(sysfs_of "${D[2]}")/dev")/ -}"
  status_is deadline_seconds=5
  verify
  wake 2
  eventually dmsetup create other --table "0 8 linear ${D[2]} 0"
  stop
  eventually busybox rmmod dm_ecraid
  modprobe dm-ecraid
}

test_a_hung_disk_with_a_full_queue_holds_up_nothing() {
  wrap 0
  D[0]=$(losetup --find --show --direct-io=on "${D[0]}")
  echo 4 >"$(sysfs_of "${D[0]}")/queue/nr_requests"
  create 4
  # It goes once the array lets go of it.
  losetup --detach "${D[0]}"
  hang 0
  put 0 $((6 * M)) &
  eventually has_requests
  fail_disks 0
  wait $!
  verify
  wake 0
  eventually raidtool add r "${D[0]}"
  finish
  parity_is_right
}

# One page of a member hangs. The reads before it have the member lent the caller's memory, unless
# the guest stalls in between.
test_a_read_that_a_hung_member_has_holds_up_no_rebuild_and_ends_right() {
  local index sector raw reads reader
  wrap 0 1 2 3
  create 4 --checksums off
  put 0 "$M"
  locate 0
  index=${DISKS[0]} sector=$((OFFSETS[0] / 512)) raw=${RAW[DISKS[0]]}
  reads=(xfs_io -d -c 'pread -q 4k 4k' -c 'pread -q 4k 4k' -c 'pread -qv 0 4k' "$A")
  "${reads[@]}" >expected
  dmsetup create wpage --table "0 8 linear $raw $sector"
  remap "$index" "0 $sector linear $raw 0
$sector 8 linear /dev/mapper/wpage 0
$((sector + 8)) $(($(bytes_of "$raw") / 512 - sector - 8)) linear $raw $((sector + 8))"
  hang page
  "${reads[@]}" >found &
  reader=$!
  eventually has_requests
  nap 1
  fail_disks "$index"
  raidtool add r "${D[4]}"
  finish
  raidtool remove r "${D[index]}"
  verify
  figure "reads and writes that still wait: $(<"$(sysfs_of "$A")/inflight")"
  spoil "$index" $((sector * 512)) 4096
  wake page
  wait "$reader"
  test -s found
  cmp found expected
  eventually test ! -e "$(sysfs_of "$A")/slaves/$(basename "$(sysfs_of "${D[index]}")")"
}

test_reads_go_around_a_slow_member_and_it_is_named() {
  modprobe dm-delay
  wrap 2
  create 5
  put 0 $((6 * M))
  remap 2 "0 $(($(bytes_of "${RAW[2]}") / 512)) delay ${RAW[2]} 0 700 ${RAW[2]} 0 0"
  eventually eval 'verify && member_has 2 slow true'
  member_has 1 slow false
  member_has 2 read_latency_us '[0-9]{6,}'
  member_has 1 write_latency_us '[0-9]+'
  says "${D[2]} +active .*slow.*raidtool replace r ${D[2]} NEW" raidtool status r
  says "${D[2]} is slow" raidtool monitor --once --metrics metrics
  contains "$(<metrics)" "ecraid_member_slow\{array=\"r\",device=\"${D[2]}\"\} 1"
  contains "$(<metrics)" "ecraid_member_read_latency_microseconds\{array=\"r\",device=\"${D[1]}\"\} [0-9]"
  start_counting
  verify
  count 2
  holds "READ_BYTES < 256 * K"
  scribble
  verify
  mend 2
  eventually member_has 2 slow false
  start_counting
  verify
  count 2
  holds "READ_BYTES > M"
}

test_a_pulled_disk_is_taken_back_and_one_that_was_sent_away_is_not() {
  local returned
  scsi_disks 1
  D[0]=/dev/sda
  create 4
  put 0 "$M"
  echo 1 >/sys/block/sda/device/delete
  becomes state=degraded
  logged 'is gone'
  contains "$(dmsetup table r)" ' 4 - '
  put 4096 "$M"
  echo '- - -' >/sys/class/scsi_host/host0/scan
  eventually can_read /dev/sdb
  D[0]=/dev/sdb
  raidtool assemble --incremental /dev/sdb
  finish
  logged 'is back and catches up'
  status_is state=healthy 0=active

  fail_disks 1 2
  raidtool remove r "${D[2]}"
  stop
  for returned in 0 1 2; do raidtool assemble --incremental "${D[returned]}" --wait 0; done
  says 'failed or removed by hand' raidtool assemble --incremental "${D[2]}"
  status_is failures_left=0 job=null
  raidtool add r "${D[1]}" "${D[2]}"
  finish
  status_is state=healthy 'dismissed=[]'

  returned=$(dmsetup table r)
  stop
  blockdev --setro "${D[3]}"
  dmsetup create r --table "$returned"
  blockdev --setrw "${D[3]}"
  logged 'is left out: it is write-protected'
  status_is state=degraded
  verify
}
