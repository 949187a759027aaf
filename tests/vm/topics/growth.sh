# shellcheck shell=bash
# SPDX-License-Identifier: GPL-2.0
# vm: --disks 9 --disk-size 64M
# Growth by `append` and by `minimal`: what it costs, and the array that it leaves.

# Sets `traffic` to what the members have read and written since start_counting.
count_traffic() {
  count
  traffic=$((READ_BYTES + WRITTEN_BYTES))
}

# create_full DISKS: the model has only the first 45 MiB, since the guest could hardly hold it all.
create_full() {
  create "$1"
  xfs_io -d -c "pwrite -q -b 8m 0 $(bytes_of "$A")" "$A"
  put 0 $((45 * M))
}

# Without two members, the added one among them: the model's part of the old space, and of the new.
verify_degraded() {
  fail_disks 0 "$1"
  verify 0 $((45 * M))
  verify "$old_bytes" $((20 * M))
}

# grow_full DISKS STRATEGY ROUTE LIMIT: by one disk. The limit is in thousandths of the old capacity.
grow_full() {
  local predicted options=(--add "${D[$1]}" --strategy "$2")
  old_bytes=$(bytes_of "$A")
  read_json raidtool reshape r "${options[@]}" --dry-run --json
  contains "$JSON" "^[^[]*\"route\":\"[^\"]*${3// /}\""
  predicted=$(($(field read_bytes) + $(field written_bytes)))
  reload
  start_counting
  raidtool reshape r "${options[@]}"
  finish
  count_traffic
  figure "$1 to $(($1 + 1)) disks by $2: $(ratio "$traffic" "$old_bytes") of the old capacity; dry run $(ratio "$predicted" "$old_bytes")"
  holds "1000 * $traffic <= $4 * $old_bytes"
  holds "10 * $predicted >= 9 * $traffic && 10 * $predicted <= 11 * $traffic"
  same "$(bytes_of "$A")" "$(field new_size_bytes)"
}

# overwrite OFFSET: sets `traffic` to what the members do for 15 MiB of long writes over data.
overwrite() {
  reload
  start_counting
  put "$1" $((15 * M))
  reload
  count_traffic
}

# discards OFFSET: 15 MiB from there become unwritten zeroes.
discards() {
  blkdiscard --force --offset "$1" --length $((15 * M)) "$A"
  zero_model "$1" $((15 * M))
  read_json raidtool locate r $(($1 + 7 * M)) --json
  same "$(field written)" false
  verify "$1" $((15 * M))
}

# appends DISKS LIMIT GAIN: the gain is in thousandths of a member's data.
appends() {
  local before offset
  create_full "$1"
  overwrite 0
  before=$traffic
  grow_full "$1" append 'by appending stripes' "$2"
  holds "1000 * ($(bytes_of "$A") - $old_bytes) * ($1 - 2) >= $3 * $old_bytes"
  status_is shared_stripes=false
  put "$old_bytes" $((20 * M))
  for offset in 0 "$old_bytes"; do
    overwrite "$offset"
    figure "long writes from byte $offset on: $(ratio "$traffic" "$before") of their cost before"
    holds "10 * $traffic <= 11 * $before"
  done
  discards $((15 * M))
  discards $((old_bytes + 5 * M))
  verify_degraded "$1"
}

test_append_6_to_7() { appends 6 460 660; }
test_append_8_to_9() { appends 8 340 730; }

test_minimal_zeroes_nothing_and_discards_work() {
  create_full 6
  grow_full 6 minimal 'in place' 495
  read_json raidtool locate r "$old_bytes" --json
  same "$(field written)" false
  put $((old_bytes + 4096)) $((20 * M))
  discards 0
  discards $((old_bytes + 2 * M))
  parity_is_right
  verify_degraded 6
}

# grow_after put|scrawl STRATEGY: sets READ_BYTES to what a growth reads just after 5 MiB were written so.
grow_after() {
  create 6 --force
  put 0 $((10 * M))
  message pause
  raidtool reshape r --add "${D[6]}" --strategy "$2" --force
  "$1" 0 $((5 * M))
  start_counting
  message resume
  finish
  count
  if [ "$1" = scrawl ]; then
    fail_disks 0 1
    verify
  fi
  stop
}

# spares STRATEGY KIB: the cache saves a growth so many reads.
spares() {
  local flushed saved_kib
  grow_after put "$1"
  flushed=$READ_BYTES
  # The cache keeps a write for 5 seconds, which may be over before a loaded host resumes the job.
  for _ in 1 2 3; do
    grow_after scrawl "$1"
    saved_kib=$(((flushed - READ_BYTES) / K))
    ((saved_kib < $2)) || break
  done
  figure "$1 reads $((flushed / K)) KiB, and $saved_kib KiB less with half of the data in the cache"
  holds "$saved_kib >= $2"
}

# In place a seventh of the data moves. A restripe reads all of it, and its parity.
test_what_the_write_cache_holds_is_not_read_again() {
  spares minimal 640
  spares restripe 7500
}

test_an_appended_array_grows_again_is_rebuilt_and_restripes() {
  local size
  loop_disks 16M 512 "${!D[@]}"
  create 4
  fill
  for size in 4 5; do
    start_midway raidtool reshape r --add "${D[size]}" --strategy append
    scribble "$(bytes_of "$A")"
    resume_and_finish
    put $(($(bytes_of "$A") - 5 * M)) $((5 * M))
  done
  locate $(($(bytes_of "$A") - M))
  cmp --bytes=4096 --ignore-initial="${OFFSETS[0]}:$(($(bytes_of "$A") - M))" "${D[DISKS[0]]}" "$MODEL"
  spoil "${DISKS[0]}" "${OFFSETS[0]}" 4096
  scrub --repair
  status_is last_scrub.mismatches=1 last_scrub.repaired=1
  fail_disks 1 5
  raidtool add r "${D[@]:6:2}"
  finish
  stop
  raidtool extract "${D[@]:3:2}" "${D[@]:6:2}" --output extracted
  cmp extracted "$MODEL"
  assemble 0 2 3 4 6 7
  size=$(bytes_of "$A")
  raidtool reshape r --strategy restripe
  finish
  holds "$(bytes_of "$A") > $size"
  parity_is_right
  verify_all
}

test_a_terminal_offers_three_strategies() {
  local size offer='append \(recommended\).*minimal.*restripe.*by append\?'
  create 5
  put 0 "$M"
  size=$(bytes_of "$A")
  refused "$offer.*nothing was changed" answering '' raidtool reshape r --add "${D[5]}"
  status_is disks=5
  says "$offer" answering y raidtool reshape r --add "${D[5]}"
  finish
  holds "$(bytes_of "$A") > $size && $(bytes_of "$A") < $size * 4 / 3"
  answering restripe raidtool reshape r --add "${D[6]}"
  finish
  same "$(bytes_of "$A")" $((size * 5 / 3))
  says 'minimal \(chosen\).*old space [0-9.]*x, new [0-9.]*x' answering '' raidtool reshape r --add "${D[7]}" --yes
  finish
  same "$(bytes_of "$A")" $((size * 2))
  verify 0 "$M"
  stop
  create 6 --code rdp --force
  says 'not on offer.*rdp would change its parity' raidtool reshape r --add "${D[6]}" --dry-run
  refused 'cannot append' raidtool reshape r --add "${D[6]}" --strategy append --force
}
