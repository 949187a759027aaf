# shellcheck shell=bash
# SPDX-License-Identifier: GPL-2.0
# Data on the array. MODEL is a file that holds what the start of the array should.

NOISE=/tmp/noise
MODEL=/tmp/work/model
MNT=/tmp/mnt
# `put` takes pieces of at most this size from within the first 16 MiB of the noise.
PIECE_BYTES=$((8 * M))

# put OFFSET LENGTH…: writes fresh noise there, with direct I/O, and to the model.
put() {
  local commands=() offset left piece
  while [ $# -gt 0 ]; do
    for ((offset = $1, left = $2; left > 0; offset += piece, left -= piece)); do
      piece=$((left < PIECE_BYTES ? left : PIECE_BYTES))
      commands+=(-c "pwrite -q -i $NOISE -s $((SRANDOM % (8 * M) & ~511)) -b $piece $offset $piece")
    done
    shift 2
  done
  xfs_io -d "${commands[@]}" -c fsync "$A"
  xfs_io -f "${commands[@]}" "$MODEL"
}

# scrawl OFFSET LENGTH [COMMAND…]: as put, but with no flush.
scrawl() {
  local write="pwrite -q -i $NOISE -s $((SRANDOM % (8 * M) & ~511)) -b $2 $1 $2"
  xfs_io -d -c "$write" "${@:3}" "$A"
  xfs_io -f -c "$write" "$MODEL"
}

fill() { put 0 "$(bytes_of "$A")"; }

# scribble [BYTES] [SECTOR_BYTES]: writes of many sizes and alignments within the first bytes.
scribble() {
  local span=${1:-$((2 * M))} sector=${2:-512} sectors length writes=()
  for sectors in 1 1 2 7 8 9 17 63 128 131 700; do
    length=$((sectors * sector < span / 2 ? sectors * sector : span / 2))
    writes+=($((SRANDOM % ((span - length) / sector) * sector)) "$length")
  done
  echo "writes: ${writes[*]}"
  put "${writes[@]}"
}

# zero_model OFFSET LENGTH
zero_model() { xfs_io -c "fpunch $1 $2" "$MODEL"; }

# verify [OFFSET LENGTH]: the array holds the model, or that part of it.
verify() {
  local offset=${1:-0} length=${2:-$(busybox stat -c %s "$MODEL")}
  ((length > 0)) || fail "there is nothing to verify"
  dd if="$A" bs=1M skip="$offset" count="$length" iflag=direct,skip_bytes,count_bytes status=none |
    cmp --bytes="$length" --ignore-initial="0:$offset" - "$MODEL"
}

# The same, and zeroes from there to the end of the array.
verify_all() {
  truncate -s "$(bytes_of "$A")" "$MODEL"
  verify
}

# unreadable OFFSET LENGTH
unreadable() {
  refused 'Input/output error' dd if="$A" of=/dev/null bs=1M skip="$1" count="$2" iflag=direct,skip_bytes,count_bytes
}

unwritable() { refused 'Input/output error' dd if="$NOISE" of="$A" bs=1M count=1 oflag=direct conv=fsync; }

# fio_verified OPTION…: random writes with checksums, all read back.
fio_verified() {
  fio --name=verified --filename="$A" --direct=1 --ioengine=libaio --iodepth=16 --rw=randwrite --thread \
    --verify=crc32c --verify_fatal=1 --verify_state_save=0 --end_fsync=1 --output-format=terse --output=/dev/null "$@"
}

# in_background COMMAND…: repeats it, counting the rounds, until end_background.
in_background() {
  local round=0
  echo 0 >"$R.rounds"
  while [ ! -e "$R.stop" ]; do
    "$@" "$round"
    echo $((++round)) >>"$R.rounds"
  done &
  BACKGROUND=$!
}

rounds() {
  local lines
  mapfile -t lines <"$R.rounds"
  echo "${lines[-1]}"
}

has_done_rounds() {
  kill -0 "$BACKGROUND" || fail "the work in the background has failed"
  (($(rounds) >= $1))
}

# await_rounds COUNT: so many more.
await_rounds() { eventually has_done_rounds $(($(rounds) + $1)); }

end_background() {
  : >"$R.stop"
  wait "$BACKGROUND"
  busybox rm "$R.stop"
}

make_ext4() {
  mkfs.ext4 -q -b 4096 -E nodiscard "$A" "$@"
  mount_array
}

# mount_array [OPTION…]
mount_array() {
  busybox mkdir -p "$MNT/$R"
  mount "$@" "$A" "$MNT/$R"
}

unmount_array() { busybox umount "$MNT/$R"; }

FILE_BYTES=70001
FILES_KEPT=12

file_start() { echo $(($1 * 4099 % (8 * M))); }

# write_file NUMBER: writes and syncs a file of its own noise, and deletes an old one.
write_file() {
  dd if="$NOISE" of="$MNT/$R/file$1" bs=32k skip="$(file_start "$1")" count=$FILE_BYTES \
    iflag=skip_bytes,count_bytes conv=fsync status=none
  busybox rm -f "$MNT/$R/file$(($1 - FILES_KEPT))"
}

# check_files COUNT: those that are kept after so many were written, and perhaps one more.
check_files() {
  local number
  holds "$1 > 0"
  for ((number = $1 - 1; number >= 0 && number > $1 - FILES_KEPT; number--)); do
    cmp --bytes=$FILE_BYTES --ignore-initial="0:$(file_start "$number")" "$MNT/$R/file$number" "$NOISE"
  done
}

REAL_FILES=(/usr/share/common-licenses /usr/bin/bash /usr/bin/busybox)

copy_real_files() { cp -a "${REAL_FILES[@]}" "$MNT/$R"; }

check_real_files() {
  local path
  for path in "${REAL_FILES[@]}"; do diff -r "$path" "$MNT/$R/${path##*/}"; done
}

# For in_background.
scribble_round() { scribble; }
scribble_widely() { scribble $((11 * M)); }

as_nobody() { setpriv --reuid=nobody --regid=nogroup --clear-groups "$@"; }
