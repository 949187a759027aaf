# shellcheck shell=bash
# SPDX-License-Identifier: GPL-2.0
# The disks, their counters, and faults. Tests name a disk by its index in D.

D=()
for path in /dev/vd? /dev/vd??; do [ ! -b "$path" ] || D+=("$path"); done
# What lies under each wrapped disk.
RAW=("${D[@]}")

sysfs_of() {
  local path
  if [[ $1 != /dev/mapper/* ]]; then echo "/sys/block/${1##*/}"; return; fi
  for path in /sys/block/dm-*; do
    if [ "$(<"$path/dm/name")" = "${1##*/}" ]; then echo "$path"; fi
  done
}

bytes_of() { echo $(($(<"$(sysfs_of "$1")/size") * 512)); }

# queue DEV ATTRIBUTE
queue() { echo "$(<"$(sysfs_of "$1")/queue/$2")"; }

# set_rotational 0|1
set_rotational() {
  local path
  for path in /sys/block/vd*; do echo "$1" >"$path/queue/rotational"; done
}

declare -A READ_BEFORE WRITTEN_BEFORE

# Sets `READ_BYTES` and `WRITTEN_BYTES`, in which discards count, to the totals of a raw disk.
read_counters() {
  local stat
  read -ra stat <"/sys/block/${1##*/}/stat"
  READ_BYTES=$((stat[2] * 512)) WRITTEN_BYTES=$(((stat[6] + stat[13]) * 512))
}

start_counting() {
  local disk
  for disk in "${RAW[@]}"; do
    read_counters "$disk"
    READ_BEFORE[$disk]=$READ_BYTES WRITTEN_BEFORE[$disk]=$WRITTEN_BYTES
  done
}

# count [INDEX…]: sets `READ_BYTES` and `WRITTEN_BYTES` to the traffic of those disks, or of all,
# since start_counting.
count() {
  local index disk reads=0 writes=0
  [ $# -gt 0 ] || set -- "${!RAW[@]}"
  for index; do
    disk=${RAW[index]}
    read_counters "$disk"
    reads=$((reads + READ_BYTES - ${READ_BEFORE[$disk]})) writes=$((writes + WRITTEN_BYTES - ${WRITTEN_BEFORE[$disk]}))
  done
  READ_BYTES=$reads WRITTEN_BYTES=$writes
}

# unwritten [INDEX…]: since start_counting.
unwritten() {
  count "$@"
  ((WRITTEN_BYTES == 0)) || fail "$WRITTEN_BYTES bytes were written to disks ${*:-of the VM}"
}

# harmless REGEX COMMAND…: is refused and changes no disk.
harmless() {
  start_counting
  refused "$@"
  unwritten
}

# Zeroes the disks that were written since the last time.
wipe_disks() {
  local disk used=()
  set_rotational 0
  # The disks that a power cut left are what its tests are about.
  if declare -F before_power_cut >/dev/null; then return; fi
  for disk in "${RAW[@]}"; do
    read_counters "$disk"
    [[ -e /tmp/wiped-${disk##*/}-$WRITTEN_BYTES ]] || used+=("$disk")
  done
  ((${#used[@]} == 0)) || xfs_io -c "fpunch 0 $(bytes_of "${used[0]}")" "${used[@]}"
  for disk in "${used[@]}"; do
    read_counters "$disk"
    : >"/tmp/wiped-${disk##*/}-$WRITTEN_BYTES"
  done
}

# loop_disks SIZE SECTOR_BYTES INDEX…: puts sparse files, disk$INDEX, in the place of those disks.
loop_disks() {
  local index size=$1 sector_bytes=$2
  shift 2
  truncate -s "$size" "${@/#/disk}"
  for index; do
    D[index]=$(losetup --find --show --sector-size "$sector_bytes" "disk$index")
    RAW[index]=${D[index]}
  done
}

whole_table() { echo "0 $(($(bytes_of "${RAW[$1]}") / 512)) linear ${RAW[$1]} 0"; }

# wrap INDEX…: puts a mapping over each disk, so that it can be given faults.
wrap() {
  local index specs=''
  for index; do
    specs+="${specs:+;}w$index,,,rw,$(whole_table "$index")"
    D[index]=/dev/mapper/w$index
  done
  dmsetup create --concise "$specs"
}

# remap INDEX TABLE
remap() {
  dmsetup load "w$1" <<<"$2"
  dmsetup resume --nolockfs "w$1"
}

# pull INDEX…: all their I/O fails.
pull() {
  local index
  for index; do remap "$index" "0 $(($(bytes_of "${RAW[index]}") / 512)) error"; done
}

# cut_off INDEX…: as pull, but all at once, so that none can record the loss of another.
cut_off() {
  dmsetup suspend --noflush --nolockfs "${@/#/w}"
  pull "$@"
}

mend() {
  local index
  for index; do remap "$index" "$(whole_table "$index")"; done
}

# fail_all INDEX reads|writes
fail_all() {
  remap "$1" "0 $(($(bytes_of "${RAW[$1]}") / 512)) flakey ${RAW[$1]} 0 0 1 1 error_$2"
}

# bad_pages INDEX OFFSET…: the 4 KiB at each offset fail reads. Writes pass, but do not heal them.
bad_pages() {
  local index=$1 disk=${RAW[$1]} table='' at=0 offset bad
  for offset in $(printf '%s\n' "${@:2}" | sort -nu); do
    bad=$(((offset & ~4095) / 512))
    ((bad == at)) || table+="$at $((bad - at)) linear $disk $at"$'\n'
    table+="$bad 8 flakey $disk $bad 0 1 1 error_reads"$'\n'
    at=$((bad + 8))
  done
  remap "$index" "$table$at $(($(bytes_of "$disk") / 512 - at)) linear $disk $at"
}

# bad_range INDEX OFFSET LENGTH: the same for a run of pages.
bad_range() {
  local disk=${RAW[$1]} first=$(($2 / 512)) end=$((($2 + $3) / 512))
  remap "$1" "0 $first linear $disk 0
$first $((end - first)) flakey $disk $first 0 1 1 error_reads
$end $(($(bytes_of "$disk") / 512 - end)) linear $disk $end"
}

# spoil INDEX OFFSET LENGTH: writes noise to a disk behind the array's back.
spoil() {
  dd if="$NOISE" of="${RAW[$1]}" bs=1M skip="$RANDOM" seek="$2" count="$3" \
    iflag=skip_bytes,count_bytes oflag=seek_bytes,direct conv=notrunc status=none
}

# copy_disk FROM TO: each a path.
copy_disk() { dd if="$1" of="$2" bs=1M iflag=direct conv=fsync status=none; }

# same_slots INDEX FILE [BYTES]: from the log on, by default up to the back metadata.
same_slots() {
  dd if="${D[$1]}" bs=512k skip=5 count=9 iflag=direct status=none of=slots
  cmp --bytes="${3:-$((4608 * K))}" --ignore-initial=0:$((2560 * K)) slots "$2"
}

# index_of DEV
index_of() {
  local index
  for index in "${!D[@]}"; do
    if [ "${D[index]}" = "$1" ]; then echo "$index"; return; fi
  done
  fail "$1 is none of the disks"
}

# scsi_disks COUNT PARAMETER…: of 8 MiB unless told otherwise, as /dev/sda onward.
scsi_disks() {
  local letters=({a..z})
  modprobe scsi_debug dev_size_mb=8 delay=0 add_host="$1" "${@:2}"
  modprobe sd_mod
  eventually can_read "/dev/sd${letters[$1 - 1]}"
  eventually can_read /dev/sda
}

can_read() { dd if="$1" of=/dev/null count=1 status=none 2>/dev/null; }

# partition DEV SIZE…: a DOS table, of which the kernel is told.
partition() {
  printf '%s\n' 'label: dos' "${@:2}" | sed '2,$s/^/,/' | sfdisk --quiet --no-reread --no-tell-kernel "$1"
  partx --add "$1"
}

# make_md METADATA DEV…: a stopped md array.
make_md() {
  mdadm --create /dev/md0 --run --level=1 --metadata="$1" --bitmap=none --assume-clean --force \
    --raid-devices=$(($# - 1)) "${@:2}"
  mdadm --stop /dev/md0
}
