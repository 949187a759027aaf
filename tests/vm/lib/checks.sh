# shellcheck shell=bash
# SPDX-License-Identifier: GPL-2.0
# Assertions. In a test, any command that fails ends it.

PATIENCE_SECONDS=300

strictly() {
  set -eEuo pipefail
  shopt -s inherit_errexit
  trap 'fail "status $? from: $BASH_COMMAND"' ERR
}

fail() {
  local frame
  echo "FAIL: $*" >&2
  for ((frame = 1; frame < ${#FUNCNAME[@]}; frame++)); do
    [ "${FUNCNAME[frame]}" != limited ] || break
    echo "  in ${FUNCNAME[frame]}, ${BASH_SOURCE[frame]##*/}:${BASH_LINENO[frame - 1]}" >&2
  done
  exit 1
}

# Shows a measurement in the suite's output.
figure() { echo "figure: $*"; }

# ratio A B: A / B to three places.
ratio() { printf '%d.%03d' $(($1 / $2)) $(($1 % $2 * 1000 / $2)); }

# holds EXPRESSION…: of shell arithmetic.
holds() { (($*)) || fail "not true: $*"; }

# same ACTUAL EXPECTED
same() { [ "$1" = "$2" ] || fail "got '$1', expected '$2'"; }

# contains TEXT REGEX
contains() { [[ $1 =~ $2 ]] || fail "no '$2' in: $1"; }

# says REGEX COMMAND…: succeeds with such output.
says() {
  local output
  output=$("${@:2}" 2>&1) || fail "status $? from ${*:2}: $output"
  echo "$output"
  contains "$output" "$1"
}

# exits STATUS REGEX COMMAND…
exits() {
  local output status=0
  output=$("${@:3}" 2>&1) || status=$?
  echo "$output"
  ((status == $1)) || fail "status $status, not $1, from ${*:3}"
  contains "$output" "$2"
}

# refused REGEX COMMAND…
refused() { exits 1 "$@"; }

# answering WORD COMMAND…: runs it on a terminal.
answering() { script --quiet --return --command "${*:2}" /dev/null <<<"$1"; }

# logged REGEX: the kernel has said so during this test.
logged() { contains "$(busybox dmesg)" "$1"; }

nap() { read -rt "$1" <>/tmp/never || :; }

# eventually COMMAND…: repeats it until it succeeds.
eventually() {
  local deadline=$((SECONDS + PATIENCE_SECONDS))
  until "$@"; do
    ((SECONDS < deadline)) || fail "never true: $*"
    nap 0.2
  done
}
