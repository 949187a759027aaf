# shellcheck shell=bash
# SPDX-License-Identifier: GPL-2.0
# Disks that raidtool must leave alone, and users that it must not cut short.

test_members_that_became_an_md_array_are_left_alone() {
  local metadata
  for metadata in 0.90 1.0 1.1 1.2; do
    create 3 --force
    stop
    make_md $metadata "${D[@]:0:3}"
    start_counting
    says 'now holds .*RAID' raidtool assemble --scan
    refused 'now holds .*RAID' raidtool assemble r --force
    refused 'now holds .*RAID' assemble 0 1 2
    refused 'now holds .*RAID' raidtool assemble --incremental "${D[0]}" --wait 1
    unwritten
    [ ! -e "$A" ]
  done
  mdadm --assemble /dev/md0 "${D[@]:0:3}"
  mdadm --stop /dev/md0
}

as_md() { make_md 1.2 "$1"; }
as_ext4() { mkfs.ext4 -qF -E nodiscard "$1" 4M; }
as_swap() { mkswap --quiet --force "$1"; }
as_partitioned() { sfdisk --quiet --force --no-reread --no-tell-kernel "$1" <<<$'label: dos\n2048,1MiB'; }
as_luks() { printf 'LUKS\272\276\0\1' | dd of="$1" conv=fsync status=none; }

test_a_member_that_became_something_else_is_neither_started_nor_added() {
  local format
  create 4
  put 0 "$M"
  stop
  copy_disk "${D[3]}" member
  for format in as_md as_ext4 as_swap as_partitioned as_luks; do
    copy_disk member "${D[3]}"
    $format "${D[3]}"
    start_counting
    says "leaving out ${D[3]}: .*now holds" assemble --force 0 1 2 3
    status_is state=degraded 3=none
    refused 'now holds' raidtool assemble --incremental "${D[3]}"
    refused 'holds .*--force' raidtool add r "${D[3]}"
    unwritten 3
    stop
  done
  assemble 0 1 2
  refused 'holds .*--force' raidtool replace r "${D[0]}" "${D[3]}"
  raidtool add r "${D[3]}" --force
  finish
  fail_disks 0 1
  verify
}

test_force_takes_back_named_members_that_the_array_needs() {
  create 4
  put 0 "$M"
  stop
  make_md 1.2 "${D[@]:0:3}"
  harmless '--force takes back' assemble 0 1 2 3
  harmless 'too many' raidtool extract "${D[@]:0:4}" --output out
  says 'may be wrong' raidtool extract "${D[@]:0:4}" --output out --force
  cmp -n "$M" out "$MODEL"
  says "taking ${D[0]}.*warning" assemble --force 0 1 2 3
  finish
  status_is state=healthy last_scrub.mismatches=0
  stop
  raidtool assemble r
  status_is state=healthy
  verify
}

test_a_partition_of_a_disk_that_md_took_whole_is_left_alone() {
  loop_disks 12M 512 0
  partition "${D[0]}" 9MiB
  raidtool create r "${D[0]}p1" "${D[@]:1:3}"
  stop
  make_md 1.2 "${D[0]}"
  [ -b "${D[0]}p1" ] || partx --add --type dos "${D[0]}"
  start_counting
  says "leaving out ${D[0]}p1: .*md member" raidtool assemble r
  refused 'md member' raidtool add r "${D[0]}p1" --force
  unwritten 0
}

test_a_scribbled_member_or_one_with_an_empty_table_still_starts() {
  create 5
  put 0 "$M"
  stop
  spoil 0 0 $((64 * K))
  sfdisk --quiet --force "${D[1]}" <<<'label: dos'
  raidtool assemble r
  status_is state=healthy 0=active 1=active
  verify
}

test_a_signature_in_the_arrays_own_data_means_nothing() {
  local offset
  create 4 --code crs --parity 1
  # Wipefs looks for VMFS at 2 MiB, which is in the log.
  for ((offset = 0; offset < 16; offset++)); do printf '\x5e\xf1\xab\x2f%4092s' ''; done >pattern
  stop
  dd if=pattern of="${D[0]}" bs=1M seek=2 conv=fsync status=none
  says VMFS wipefs "${D[0]}"
  raidtool assemble r
  status_is state=healthy 0=active
}

test_two_paths_to_one_disk() {
  scsi_disks 2 vpd_use_hostno=0
  RAW+=(/dev/sda /dev/sdb)
  harmless 'sda and /dev/sdb are two paths' raidtool create r /dev/sd[ab] "${D[@]:0:2}" --force
  create 3
  harmless 'two paths' raidtool reshape r --add /dev/sd[ab] --force
  raidtool replace r "${D[0]}" /dev/sda
  finish
  put 0 "$M"
  fail_disks 1
  refused 'two paths' raidtool add r /dev/sdb --force
  refused 'two paths' raidtool replace r /dev/sda /dev/sdb --force
  refused 'two paths' raidtool reshape r --add /dev/sdb --force
  stop
  says 'leaving out /dev/sd.: it is another path' raidtool assemble r
  verify
}

# These share their store, and claim to be different disks.
test_two_paths_that_only_a_write_reveals() {
  scsi_disks 2
  dd if="$NOISE" of=/dev/sda bs=4k count=1 oflag=direct status=none
  refused 'two paths' raidtool create r /dev/sd[ab] "${D[@]:0:2}" --force
  dd if=/dev/sdb bs=4k count=1 iflag=direct status=none | cmp -n 4096 - "$NOISE"
  create 3
  refused 'two paths' raidtool reshape r --add /dev/sd[ab] --force
  raidtool replace r "${D[0]}" /dev/sda
  finish
  put 0 "$M"
  refused 'two paths' raidtool add r /dev/sdb --force
  refused 'two paths' raidtool reshape r --add /dev/sdb --force
  # A copy looks the same at first sight.
  copy_disk /dev/sda "${D[5]}"
  says 'as a spare' raidtool add r "${D[5]}"
  fail_disks 1 2
  verify
}

test_stacked_devices_that_overlap() {
  local first second
  truncate -s 20M image
  first=$(losetup --find --show --sizelimit 10M image)
  second=$(losetup --find --show --offset 9M image)
  harmless 'two paths' raidtool create r "$first" "$second" "${D[@]:0:2}" --force
  dmsetup create low --table "0 16384 linear $second 0"
  dmsetup create high --table "0 16384 linear $second 2048"
  harmless 'two paths' raidtool create r /dev/mapper/{low,high} "${D[@]:0:2}" --force
  create 5
  dmsetup create top --table "0 16384 linear $A 0"
  harmless 'stored on r itself' raidtool add r /dev/mapper/top --force
}

test_members_on_one_disk_get_a_warning() {
  local output disk
  loop_disks 48M 512 0
  disk=${D[0]}
  partition "$disk" 8MiB 8MiB 8MiB 17MiB
  dmsetup create volume --table "0 16384 linear ${disk}p4 0"
  output=$(raidtool create r "${disk}p1" "${disk}p2" /dev/mapper/volume "${D[1]}" 2>&1)
  [[ $output != *survives* ]] || fail "$output"
  contains "$output" "warning: .*p1, .*p2, /dev/mapper/volume are on the same disk, $disk.* all data"
  says 'same disk' raidtool status r
  says 'warning: .*p3 are on the same disk' raidtool add r "${disk}p3"
  same "$(raidtool add r "${D[2]}" 2>&1)" "Added ${D[2]} to r as a spare."
  says 'survives the loss of any 2 disks' raidtool create other "${D[@]:3:3}"
}

shrink() { raidtool reshape r --remove "${D[5]}" --size 10M --yes; }

test_no_shrink_under_a_user_that_may_need_the_end() {
  local sectors loop
  create 6
  sectors=$(($(bytes_of "$A") / 512))
  dmsetup create top --table "0 $sectors striped 1 8 $A 0"
  refused 'top reaches to byte' shrink
  dmsetup remove top
  dmsetup create top --table "0 8 delay $A 0 0"
  refused 'top runs on it' shrink
  dmsetup remove top
  dmsetup create top <<<"0 8 linear $A 0"$'\n'"8 8 linear $A $((sectors - 8))"
  refused 'top reaches to byte' shrink
  dmsetup remove top
  mdadm --build /dev/md0 --level=0 --raid-devices=2 "$A" "${D[6]}"
  refused 'md0 runs on it' shrink
  mdadm --stop /dev/md0
  loop=$(losetup --find --show "$A")
  refused "$loop reaches to byte" shrink
  losetup --detach "$loop"
  python3 -S -c "import os, time; os.open('$A', os.O_EXCL); open('claimed', 'w'); time.sleep(900)" &
  eventually test -e claimed
  refused 'in use by another program' shrink
  kill $!
  status_is job=null disks=6 device_bytes=$((sectors * 512))
  dmsetup create top <<<"0 8 linear $A 0"$'\n'"8 8 linear ${D[7]} 16000"$'\n'"16 8 linear $A 20472"
  shrink
  finish
  status_is disks=5
}

test_udev_never_chooses_between_a_member_and_its_copy() {
  create 4
  put 0 "$M"
  stop
  copy_disk "${D[3]}" "${D[4]}"
  copy_disk "${D[2]}" "${D[5]}"
  assemble 0 1 2
  start_counting
  refused 'copies of one member' raidtool assemble --incremental "${D[4]}"
  refused 'copies of one member' raidtool assemble --incremental "${D[3]}"
  says 'copy of its member' raidtool assemble --incremental "${D[5]}"
  unwritten 3 4 5
  raidtool add r "${D[3]}"
  finish
  fail_disks 0 1
  verify
}
