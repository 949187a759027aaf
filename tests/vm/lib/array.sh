# shellcheck shell=bash
# SPDX-License-Identifier: GPL-2.0
# The array under test: R is its name and A its device.

use_array() { export R=$1 A=/dev/mapper/$1; }
use_array r

# create DISKS [OPTION…]: on the first disks.
create() {
  : >"$MODEL"
  raidtool create "$R" "${D[@]:0:$1}" "${@:2}"
}

stop() { raidtool stop "$R"; }

# assemble [OPTION…] INDEX…
assemble() {
  local word words=()
  for word; do
    if [[ $word == -* ]]; then words+=("$word"); else words+=("${D[word]}"); fi
  done
  raidtool assemble "$R" "${words[@]}"
}

# fail_disks INDEX…
fail_disks() {
  local index
  for index; do raidtool fail "$R" "${D[index]}"; done
}

message() { dmsetup message "$R" 0 "$@"; }

# Loads the table that the array reports, with another length if one is given in sectors.
reload() {
  local sectors rest
  read -r _ sectors rest < <(dmsetup table "$R")
  dmsetup load "$R" --table "0 ${1:-$sectors} $rest"
  dmsetup resume "$R"
}

# read_json COMMAND…: keeps its output, without white space, for `field`.
read_json() {
  JSON=$("$@") || fail "status $? from $*"
  JSON=${JSON//[$' \n']/}
}

read_status() { read_json raidtool status "$R" --json; }

# field KEY, or OBJECT.KEY: a plain value or a list of them, without quotes.
field() {
  local text=$JSON objects='"[a-z_]+":\[\{[^]]*\]' value='(\[[^]]*\]|[^,}]*)'
  while [[ $text =~ $objects ]]; do text=${text/"${BASH_REMATCH[0]}"/}; done
  if [[ $1 == *.* ]]; then value="\"${1%.*}\":\{[^}]*\"${1#*.}\":$value"; else value="\"$1\":$value"; fi
  [[ $text =~ $value ]] || fail "no $1 in $JSON"
  echo "${BASH_REMATCH[1]//\"/}"
}

# member_state INDEX: `none` for a disk that is no member.
member_state() {
  local pattern="\"device\":\"${D[$1]}\"[^}]*\"state\":\"([a-z]*)\""
  if [[ $JSON =~ $pattern ]]; then echo "${BASH_REMATCH[1]}"; else echo none; fi
}

# status_is KEY=VALUE…: a key is a field of the status, or the index of a disk.
status_is() {
  local pair key actual
  read_status
  for pair; do
    key=${pair%%=*}
    if [[ $key == [0-9]* ]]; then actual=$(member_state "$key"); else actual=$(field "$key"); fi
    [ "$actual" = "${pair#*=}" ] || fail "$key is $actual, not ${pair#*=}, in $JSON"
  done
}

# becomes KEY=VALUE…
becomes() { eventually status_is_now "$@"; }
status_is_now() { (status_is "$@") 2>/dev/null; }

# is_unsafe REGEX: status admits that, and promises nothing.
is_unsafe() {
  local text
  text=$(raidtool status r)
  contains "$text" "$1"
  [[ $text != *'is safe'* && $text != *'All data is there'* ]] || fail "$text"
  refused 'needs attention' raidtool status r --check
}

is_safe() { says 'The data is safe' raidtool status r --check; }

# Sets MEMBERS to the indexes of the active members.
read_members() {
  local index
  read_status
  MEMBERS=()
  for index in "${!D[@]}"; do
    [[ $JSON != *"\"${D[index]}\""* || $(member_state "$index") != active ]] || MEMBERS+=("$index")
  done
}

# locate OFFSET: sets DISKS and OFFSETS to the places of that byte and then of its parities.
locate() {
  local parities='"parity":\[([^]]*)\]' place='"device":"([^"]*)","offset":([0-9]*)' rest
  read_json raidtool locate "$R" "$1" --json
  DISKS=("$(index_of "$(field device)")") OFFSETS=("$(field offset)")
  contains "$JSON" "$parities"
  rest=${BASH_REMATCH[1]}
  while [[ $rest =~ $place ]]; do
    rest=${rest#*"${BASH_REMATCH[0]}"}
    OFFSETS+=("${BASH_REMATCH[2]}") DISKS+=("$(index_of "${BASH_REMATCH[1]}")")
  done
}

finish() { raidtool wait "$R"; }

# Sets JOB, DONE and TOTAL from `dmsetup status`.
read_progress() {
  local progress
  read -r _ _ _ _ _ _ progress JOB _ < <(dmsetup status "$R")
  DONE=${progress%/*} TOTAL=${progress#*/}
}

is_idle() { read_progress && [ "$JOB" = idle ]; }

is_past() {
  read_progress
  [ "$JOB" != idle ] || fail "no job runs"
  ((DONE > $1))
}

# start_midway COMMAND…: starts a job so slowly that it would take minutes, and pauses it on the way.
start_midway() {
  message throttle 128k
  "$@"
  read_progress
  eventually is_past $((TOTAL / 50))
  message pause
  message throttle auto
  is_past 0
}

resume_and_finish() {
  raidtool resume "$R"
  finish
}

# scrub [--repair]
scrub() {
  raidtool scrub "$R" "$@"
  finish
}

parity_is_right() {
  scrub
  status_is last_scrub.mismatches=0
}

# restart_without COUNT: read-only, without the last members, which therefore do not become stale.
restart_without() {
  read_members
  stop
  assemble --read-only "${MEMBERS[@]:0:${#MEMBERS[@]}-$1}"
}

# Makes a stopped array on the first DISKS disks, of 8 MiB each, as a power cut leaves it just after
# the log was written: only a replay gives the MODEL. The rest of each disk is from before the write.
crash_with_work_in_log() {
  local index disks=$1
  stop
  raidtool assemble "$R" "${D[@]:0:disks}"
  for ((index = 0; index < disks; index++)); do copy_disk "${D[index]}" "before$index"; done
  put 4096 8192 $((300 * K + 512)) 1024
  stop
  for ((index = 0; index < disks; index++)); do
    dd if="${D[index]}" of="before$index" bs=512k skip=2 seek=2 count=3 iflag=direct conv=notrunc status=none
    copy_disk "before$index" "${D[index]}"
  done
}

# locate_on INDEX [FROM]: sets FOUND to an offset of the array whose data is on that disk.
locate_on() {
  for ((FOUND = ${2:-0}; FOUND < ${2:-0} + 2 * M; FOUND += 64 * K)); do
    read_json raidtool locate "$R" "$FOUND" --json
    if [ "$(field device)" = "${D[$1]}" ]; then return; fi
  done
  fail "disk $1 holds no data there"
}
