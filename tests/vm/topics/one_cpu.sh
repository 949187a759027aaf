# shellcheck shell=bash
# SPDX-License-Identifier: GPL-2.0
# vm: --cpus 1 --disks 7 --disk-size 256M --memory 512M
# With one CPU, a job that ran on through hibernation would spoil data where with two it hangs.

# shellcheck source=tests/vm/topics/kernel.sh
. "$CHECKOUT/tests/vm/topics/kernel.sh"

keep_model() { MODEL=/share/one_cpu/model; }

before_hibernation() {
  keep_model
  hibernate_in_restripe
}

test_hibernation() {
  keep_model
  check_hibernated
}
