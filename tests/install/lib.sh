# shellcheck shell=bash
# SPDX-License-Identifier: GPL-2.0
# What the host's and the guest's checks share.

# check FUNCTION: runs it with errexit, and prints `ok NAME`, or `FAILED NAME` and its trace.
check() {
  local trace
  trace=$(mktemp)
  set +e
  (set -ex; "$1") >"$trace" 2>&1
  # shellcheck disable=SC2181 # errexit is off inside a condition
  if [ $? = 0 ]; then
    echo "ok ${1//_/ }"
  else
    echo "FAILED ${1//_/ }"
    tail -n 40 "$trace" | sed 's/^/    /'
  fi
  set -e
  rm "$trace"
}

# Unlike `!`, this trips errexit.
not() { if "$@"; then return 1; fi; }
