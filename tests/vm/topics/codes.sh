# shellcheck shell=bash
# SPDX-License-Identifier: GPL-2.0
# Every code, whole and at its full tolerance.

# check_code DISKS TOLERANCE OPTION…
check_code() {
  local disks=$1 tolerance=$2 lost first=$((RANDOM % $1))
  create "$disks" --force "${@:3}"
  status_is tolerance="$tolerance"
  put 0 "$M"
  scribble
  verify
  for ((lost = 0; lost < tolerance; lost++)); do message fail "${D[(first + lost) % disks]}"; done
  echo "failed $tolerance from disk $first on"
  verify
  scribble
  verify
  says ' degraded 0 ' dmsetup status r
  dmsetup remove r
}

in_both_orders() {
  check_code "$@" --order strip
  check_code "$@" --order row
}

test_default_on_4_disks() { check_code 4 2; }
test_blaumroth() { in_both_orders 7 2 --code blaumroth; }
test_rdp() { in_both_orders 8 2 --code rdp; }
test_rdp_shortened() { check_code 5 2 --code rdp --max-disks 12; }
test_evenodd() { in_both_orders 7 2 --code evenodd; }
test_gevenodd() { in_both_orders 6 2 --code gevenodd; }
test_xcode() { in_both_orders 7 2 --code X-Code; }
test_gxcode() { in_both_orders 6 2 --code gxcode; }
test_hcode() { in_both_orders 6 2 --code hcode; }
test_hdp() { in_both_orders 6 2 --code hdp; }

test_pcode() {
  check_code 6 2 --code pcode --order strip
  check_code 7 2 --code pcode --order row
}

test_scode() {
  check_code 4 2 --code scode --prime 5 --order strip
  check_code 5 2 --code scode --prime 5 --order row
  check_code 6 2 --code scode --prime 5 --order strip
  check_code 7 2 --code scode --prime 5 --order row
}

test_crs() {
  local parity orders=(strip row)
  for parity in {1..6}; do check_code $((parity + 3)) "$parity" --code crs --parity "$parity" --order "${orders[parity % 2]}"; done
}

test_rbec() { in_both_orders 7 2 --code rbec --parity 3; }

test_default_on_32_disks() {
  loop_disks 8M 512 {10..31}
  check_code 32 2
}

test_larger_elements() {
  check_code 6 2 --code hcode --element-size 64k --order row
  check_code 5 2 --element-size 16k
}

test_code_file() {
  # In UTF-16 with CRLF, and with a parity among the sources.
  printf '%s\r\n' '{"name": "own", "rows": 2, "disks": 4, "equations": [' \
    '{"parity": [0, 2], "sources": [[0, 0], [0, 1]]}, {"parity": [1, 2], "sources": [[1, 0], [1, 1]]},' \
    '{"parity": [0, 3], "sources": [[0, 0], [1, 2]]}, {"parity": [1, 3], "sources": [[1, 0], [0, 1]]}]}' |
    iconv -t UTF-16 >code.json
  in_both_orders 4 2 --code-file code.json
  create 4 --code-file code.json --force
  scribble
  stop
  rm code.json
  assemble 3 1
  status_is code=own failures_left=0
  verify
}
